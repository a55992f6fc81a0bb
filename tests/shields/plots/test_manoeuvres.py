import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hcwgym import Game
from shields import plots
from shields.laws import ESCAPE_MODES, WAYPOINTS
from shields.plots.manoeuvres import escape_path

# The signs of each mode's along-track and radial motion, in the paper's words.
PAPER = {"climb": (-1, 1), "descend": (1, -1), "brake": (-1, 0), "accelerate": (1, 0)}


@pytest.mark.parametrize("mode", PAPER)
@pytest.mark.parametrize("keep_out", [20, 200, 1000])
@pytest.mark.parametrize("radii", [-5, -2, 2, 5])
def test_each_escape_mode_moves_as_the_paper_says(mode, keep_out, radii):
    start = np.array([radii * keep_out, 0.0, 0, 0])
    path, thrusts = escape_path(Game(keep_out=keep_out), mode, start, 1500)
    moved, (along, radial) = (path[:, :2] - start[:2]) / keep_out, PAPER[mode]
    assert (along * moved[1:20, 0] > 0).all()
    assert along * moved[-1, 0] > 0.9
    if radial:
        assert (radial * moved[1:, 1] > 0).all()
        assert radial * moved[-1, 1] > 5
    else:  # radial thrust holds the altitude against the Coriolis force
        assert np.abs(moved[:, 1]).max() < 0.03 * abs(moved[-1, 0])
        assert np.abs(thrusts[:, 1]).max() > 0


@pytest.mark.parametrize("index", range(4))
def test_escape_paths_agree_with_scipy(index):
    n, start, waypoint = 0.0011, np.array([700.0, 50, -3, 1]), 200 * np.array(WAYPOINTS[index])

    def rate(t, s):
        ux, uy = np.clip(-5.0e-4 * (s[:2] - waypoint) - 4.4e-2 * s[2:], -0.1, 0.1)  # Table I
        return s[2], s[3], ux - 2 * n * s[3], uy + 2 * n * s[2] + 3 * n * n * s[1]

    path, _ = escape_path(Game(dt=0.25), ESCAPE_MODES[index], start, 300)
    expected = solve_ivp(rate, (0, 300), start, t_eval=np.linspace(0, 300, 1201), rtol=1e-9).y.T
    np.testing.assert_allclose(path[:, :2], expected[:, :2], atol=2)  # the thrust is held for dt


def lines(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_each_drawn_escape_misses_the_keep_out_that_coasting_hits():
    figure = plots.escapes()
    assert len(figure.axes) == 4
    for axes, mode in zip(figure.axes, PAPER, strict=True):
        drawn = lines(axes)
        assert mode in axes.get_title()
        assert (
            np.hypot(*drawn["coasting"].T).min() < 200 < np.hypot(*drawn["escape, 400 s"].T).min()
        )
        np.testing.assert_allclose(drawn["escape, 400 s"][-1], drawn["waypoint"][0], atol=20)


@pytest.mark.parametrize("state", [[600, -300, 0, 0], [600, -300, 77, 0, 0, 1]])
def test_the_geometry_shows_the_state_and_its_drift(state):
    figure = plots.geometry(Game(dimensions=len(state) // 2), state)
    drawn = lines(figure.axes[1])
    assert drawn["Player 1"].tolist() == [[600, -300]]
    assert drawn["slot"].tolist() == [[1000, 0]]
    angle = 0.0011 * 6 * np.sqrt(200 / 0.05)
    textbook = [600 - 6 * -300 * (angle - np.sin(angle)), -300 * (4 - 3 * np.cos(angle))]
    assert drawn["coasting for 379 s"][-1] == pytest.approx(textbook)
    assert ("not shown" in figure.get_suptitle()) == (len(state) == 6)
