import gymnasium as gym
import numpy as np
import pytest
from matplotlib.patches import Circle
from PIL import Image, ImageSequence

from hcwgym.envs.scene import NEIGHBOUR_FILL
from shields import plots


@pytest.fixture(scope="module")
def flyby():
    """In free space, along y = 500 past Player 2. One neighbour crosses, and one stays far off."""
    game = {"mean_motion": 0, "neighbours": 2}
    env = gym.make("hcwgym/Transfer-v0", game=game, adversary="none", max_episode_steps=40)
    craft, crossing, far = np.array([[-500, 500, 5, 0], [250, 0, 0, 1], [0, 9e4, 0, 0]])
    return plots.record(env, state=np.concatenate([craft, craft - crossing, craft - far]))


def discs(axes, words):
    return np.array([p.center for p in axes.patches if isinstance(p, Circle) and words in p._label])


def test_each_keep_out_stands_where_it_was_at_the_nearest_pass(flyby):
    where, clearance, *_ = plots.encounter(flyby).axes
    # Apart by (5t − 750, 500 − t), which is least at t = 163.5 s. The nearest sample is at 165 s.
    np.testing.assert_allclose(discs(where, "neighbour"), [[250, 165], [0, 9e4]], atol=1e-6)
    np.testing.assert_allclose(discs(where, "Player 2"), [[0, 0]])
    assert where.dataLim.y1 == pytest.approx(500)  # the far one does not shrink the rest to a dot
    assert clearance.lines[0].get_ydata().min() == pytest.approx(np.hypot(75, 335) - 200)


def test_space_shows_the_neighbours_that_came_near(flyby):
    axes = plots.trajectory(flyby).axes[0]
    assert sum("keep-out" in surface.get_label() for surface in axes.collections) == 2
    assert axes.get_ylim()[1] < 2000


def test_neighbours_move_in_the_animation(flyby, tmp_path):
    plots.animate(flyby, tmp_path / "a.gif", frames=3, charts=False)
    with Image.open(tmp_path / "a.gif") as gif:
        maps = [np.array(f.convert("RGB"), int)[:380] for f in ImageSequence.Iterator(gif)]
    fill = list(bytes.fromhex(NEIGHBOUR_FILL[1:]))
    first, middle, last = (np.median(np.argwhere(abs(m - fill).max(2) < 7), 0) for m in maps)
    assert first[0] - middle[0] == pytest.approx(middle[0] - last[0], abs=3)
    assert first[0] - last[0] > 30
    assert first[1] == pytest.approx(last[1], abs=2)


def test_the_goals_of_traffic_stand_still_on_the_map_and_are_numbered():
    def seek(observation, info):
        way, velocity = info["goal"] - info["state"][:2], info["state"][2:4]
        return way / np.linalg.norm(way) - velocity / 6

    env = gym.make("hcwgym/Traffic-v0", adversary="none", max_episode_steps=120)
    flight = plots.record(env, seek, seed=0)
    axes = plots.encounter(flight, charts=False).axes[0]
    goals, path = discs(axes, "goal"), axes.lines[0].get_xydata()
    assert [text.get_text() for text in axes.texts][:3] == ["1", "2", "3"]
    assert (np.linalg.norm(goals[:-1, None] - path, axis=2).min(axis=1) <= 200).all()
    assert flight.slot is None


def test_a_policy_with_memory_starts_afresh():
    class Once:
        def reset(self):
            self.fired = False

        def __call__(self, observation):
            action, self.fired = [float(not self.fired), 0], True
            return action

    env, policy = gym.make("hcwgym/Transfer-v0", max_episode_steps=2), Once()
    for _ in range(2):
        assert plots.record(env, policy).controls[:, 0].tolist() == [0.1, 0]
