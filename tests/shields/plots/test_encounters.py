import gymnasium as gym
import numpy as np
import pytest
from PIL import Image, ImageSequence

import hcwgym
import shields
from hcwgym.envs.scene import MODE_COLOURS
from shields import plots


def fly(dimensions=2):
    game = hcwgym.Game(dimensions=dimensions)
    env = gym.make("hcwgym/Conjunction-v0", game=game, adversary_budget=5, max_episode_steps=500)
    return plots.record(shields.ShieldWrapper(env, recovery="pd"), seed=0)


@pytest.fixture(scope="module")
def flight():
    return fly()


def lines(axes, label):
    return [line for line in axes.lines if line.get_label() == label]


def test_a_recorded_flight_is_what_the_env_reported():
    env = gym.make("hcwgym/Transfer-v0", max_episode_steps=7)
    flight = plots.record(env, lambda obs: [0.5, -1], state=[-900, 30, 1, 0])
    assert flight.states[0].tolist() == [-900, 30, 1, 0]
    np.testing.assert_array_equal(flight.states[-1], env.unwrapped.state)
    assert flight.times.tolist() == list(range(0, 40, 5))
    assert flight.controls.tolist() == [[0.05, -0.1]] * 7
    assert (flight.modes, flight.values) == (None, None)
    assert lines(plots.encounter(flight).axes[0], "Player 1, unshielded")


def test_the_encounter_shows_each_mode_the_value_and_the_thrust(flight):
    where, value, along, radial = plots.encounter(flight).axes
    for mode, (name, colour) in enumerate(MODE_COLOURS.items()):
        drawn = lines(where, name)
        assert {line.get_color() for line in drawn} == {colour}
        starts = np.concatenate([line.get_xydata()[:-1] for line in drawn])
        np.testing.assert_array_equal(starts, flight.states[:-1, :2][flight.modes == mode])
    np.testing.assert_array_equal(lines(value, "value")[0].get_ydata(), flight.values)
    for axis, axes in enumerate((along, radial)):
        stairs = {patch.get_label(): patch for patch in axes.patches}
        for label, held in (("1's thrust", flight.controls), ("2's push", flight.disturbances)):
            np.testing.assert_array_equal(stairs[f"Player {label}"].get_data()[0], held[:, axis])
    assert (radial.get_xlabel(), radial.get_ylabel()) == ("time (s)", "along y (m/s²)")


def test_a_3d_flight_shows_its_third_axis(tmp_path):
    flight = fly(3)
    figure = plots.encounter(flight)
    assert figure.axes[1].get_ylabel() == "z, out of plane (m)"
    assert figure.axes[-1].get_ylabel() == "along z (m/s²)"
    figure = plots.trajectory(flight)
    first = np.transpose(figure.axes[0].lines[0].get_data_3d())
    np.testing.assert_array_equal(first, flight.states[: len(first), :3])
    plots.save(figure, tmp_path / "a.pdf")


def test_steps_outside_the_guarantee_are_counted_in_the_heading(flight):
    env = gym.make("hcwgym/ShieldedTransfer-v0", max_episode_steps=40)
    doomed = plots.record(env, state=[-300, 0, 10, 0])
    assert "of 40 steps uncertified" in plots.encounter(doomed).get_suptitle()
    assert "uncertified" not in plots.encounter(flight).get_suptitle()


def test_a_planar_trajectory_says_that_it_is_flat(flight):
    assert "z stays zero" in plots.trajectory(flight).get_suptitle()


def test_only_the_path_behind_the_keep_out_is_faded():
    def faded(state):
        env = gym.make("hcwgym/Transfer-v0", game={"dimensions": 3}, max_episode_steps=2)
        (axes,) = plots.trajectory(plots.record(env, state=state)).axes
        return sum(line.get_alpha() is not None for line in axes.lines)

    near_the_eye = np.array([130.0, -225, 150, 0, 0, 0])  # matplotlib looks from there
    assert (faded(near_the_eye), faded(-near_the_eye), faded([0, 0, -900, 0, 0, 0])) == (0, 1, 0)


def test_the_animation_moves(flight, tmp_path):
    plots.animate(flight, tmp_path / "a.gif", frames=6)
    with Image.open(tmp_path / "a.gif") as gif:
        frames = [np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(gif)]
    assert len(frames) == 6
    changed = [(frame != frames[0]).any(axis=-1).mean() for frame in frames[1:]]
    assert 0 < min(changed) <= max(changed) < 0.05


def test_the_animated_craft_stays_on_its_path(tmp_path):
    env = gym.make("hcwgym/Transfer-v0", adversary="none", max_episode_steps=40)
    plots.animate(plots.record(env, state=[-900, 500, 9, 0]), tmp_path / "a.gif", frames=4)
    with Image.open(tmp_path / "a.gif") as gif:
        maps = [np.array(f.convert("RGB"), int)[:400, :430] for f in ImageSequence.Iterator(gif)]
    blue = [frame[..., 2] - frame[..., 0] > 90 for frame in maps]
    for middle in blue[1:3]:
        row, column = np.argwhere(middle & ~blue[0] & ~blue[3]).mean(axis=0).round().astype(int)
        assert blue[0][row - 2 : row + 3, column].any()


def test_nonsense_is_named(flight, tmp_path):
    with pytest.raises(ValueError, match=r"\.gif"):
        plots.animate(flight, tmp_path / "a.mp4")
    with pytest.raises(ValueError, match="limit of 1,000"):
        plots.animate(flight, tmp_path / "a.gif", frames=10**6)
    with pytest.raises(TypeError, match="record"):
        plots.encounter(flight.states)
    with pytest.raises(TypeError, match="single hcwgym env"):
        plots.record(gym.make_vec("hcwgym/Transfer-v0", 2))
    with pytest.raises(TypeError, match="policy"):
        plots.record(gym.make("hcwgym/Transfer-v0"), "pd")
    assert not list(tmp_path.iterdir())
