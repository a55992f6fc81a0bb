import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image

from hcwgym import Game
from hcwgym.constraints import Constraint, Corridor, Ellipsoid, KeepIn, SpeedLimit
from shields import plots


class Floor(Constraint):
    lipschitz = (1.0, 0.0)

    def margins(self, states):
        return states[..., 1] + 600.0


RULES = [Corridor((1, 0), 0.3), KeepIn(900), Ellipsoid((150, 60), (-500, 300)), Floor()]


def test_a_map_shades_just_the_places_that_are_forbidden(tmp_path):
    figure = Figure(figsize=(4, 4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1000, 1000), ylim=(-1000, 1000))
    plots.draw_keep_out(axes, Game(constraints=[*RULES, SpeedLimit(1.0)]))
    assert axes.axis() == (-1000, 1000, -1000, 1000)
    assert len(axes.get_legend_handles_labels()[1]) == 5  # no speed limit, and Player 2
    plots.save(figure, tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        clear = (np.array(image.convert("RGB")) == 255 * np.array(to_rgb("white"))).all(axis=2)
    x, y = np.meshgrid(*np.linspace((-1000, 1000), (1000, -1000), len(clear)).T)
    allowed = (np.hypot(x, y) > 200) | (np.abs(np.arctan2(y, x)) < 0.3)
    allowed &= (np.hypot(x, y) < 900) & (y > -600) & (np.hypot((x + 500) / 150, (y - 300) / 60) > 1)
    assert (clear == allowed).mean() > 0.975  # the rest are outlines
    assert clear[(np.hypot(x - 150, y) < 25)].all()


@pytest.mark.parametrize("dimensions", [2, 3])
def test_an_encounter_charts_the_speed_under_its_limit_and_the_tank(dimensions, tmp_path):
    rules = [SpeedLimit(1.0, 0.002), KeepIn(5000), Corridor()]
    game = {"constraints": rules, "fuel": 8.0, "dimensions": dimensions}
    env = gym.make("hcwgym/Transfer-v0", game=game, adversary="none", max_episode_steps=20)
    flight = plots.record(env, lambda obs: np.eye(dimensions)[0], seed=0)
    figure = plots.encounter(flight)
    charts = {axes.get_ylabel(): [line.get_ydata() for line in axes.lines] for axes in figure.axes}
    distances, speeds = np.linalg.norm(flight.states.reshape(21, 2, -1), axis=2).T
    np.testing.assert_allclose(charts["speed\n(m/s)"], [1 + 0.002 * distances, speeds])
    np.testing.assert_allclose(charts["KeepIn\nmargin"][0], 5000 - distances)
    np.testing.assert_allclose(
        charts["tank\n(m/s)"][0], np.maximum(8 - np.arange(21) / 2, 0), atol=1e-9
    )
    assert f"{np.sum(speeds > 1 + 0.002 * distances)} of 20 steps broke" in figure.get_suptitle()
    assert np.ptp(figure.axes[0].get_xlim()) < 3000  # the keep-in does not widen the map
    assert figure.get_figheight() < 0.75 * figure.get_figwidth()  # it fits on a screen
    figure.draw_without_rendering()
    labels = [axes.yaxis.label.get_window_extent() for axes in figure.axes]
    assert all(label.count_overlaps(labels) == 1 for label in labels)
    if dimensions == 3:
        plots.save(plots.trajectory(flight), tmp_path / "a.png")
