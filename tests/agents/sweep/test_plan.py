import re
from pathlib import Path

import pytest

from agents.sweep import plan

ALL_ARMS = (
    'arms = ["unshielded", "penalty", "lagrangian", "grid_switch", "shield", "shield_removed"]'
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name="sweep.toml"):
        file = tmp_path / name
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(text.encode(encoding))
        return plan.read(file)

    return read


def keys(sweep):
    return [(*cell[:5], cell.job.key) for cell in sweep.cells]


def test_each_arm_differs_in_just_its_own_way(read):
    sweep = read(f"{ALL_ARMS}\nseeds = [7]\ncost_penalty = 3\ncost_limit = 2\nmargin = 30")
    found = {}
    for cell in sweep.cells:
        recipe, shield = cell.job.recipe, cell.job.scenario.shield
        guard = shield and (shield.certify, shield.margin)
        found[cell.arm] = recipe.learner, recipe.cost_penalty, recipe.cost_limit, guard, cell.test
        assert recipe.seed == 7
    assert found == {
        "unshielded": ("ppo", 0, None, None, "unshielded"),
        "penalty": ("ppo", 3, None, None, "unshielded"),
        "lagrangian": ("lagrangian", 0, 2, None, "unshielded"),
        "grid_switch": ("ppo", 0, None, (False, 30), "shielded"),
        "shield": ("ppo", 0, None, (True, 30), "shielded"),
        "shield_removed": ("ppo", 0, None, (True, 30), "unshielded"),
    }
    assert len({cell.job.key for cell in sweep.cells}) == 5


def test_the_axes_multiply_but_for_a_lagrangian_that_is_not_ppo(read):
    sweep = read(
        f'{ALL_ARMS}\ntasks = ["Inspect", "Transfer"]\nlearners = ["ppo", "sac"]\n'
        'adversaries = ["none", "random", "worst_case"]\nseeds = 2'
    )
    assert len(set(keys(sweep))) == 2 * (6 + 5) * 3 * 2
    assert sweep.notes == ["The arm lagrangian is Lagrangian PPO, so sac does not have it."]


def test_blocks_and_tables_refine_the_top(read):
    sweep = read(
        """
        arms = "Close-Cut"
        seeds = 1
        steps = 1000
        [game]
        dt = 2
        [arm.close-cut]
        correction = "nearest"
        [learner.wide]
        like = "sac"
        width = 128
        steps = 2000
        [[block]]
        learners = ["ppo", "wide"]
        [[block]]
        tasks = "Inspect"
        learners = "wide"
        steps = 3000
        """
    )
    assert [(c.task, c.learner, c.job.recipe.learner, c.job.recipe.steps) for c in sweep.cells] == [
        ("Transfer", "ppo", "ppo", 1000),
        ("Transfer", "wide", "sac", 2000),
        ("Inspect", "wide", "sac", 3000),
    ]
    last = sweep.cells[-1]
    assert (last.arm, last.job.recipe.hyperparameters["width"]) == ("Close-Cut", 128)
    assert (last.job.scenario.game.dt, last.job.scenario.shield.correction) == (2, "nearest")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_as_people_save_it_gives_the_same_runs(read, encoding):
    clean = read('tasks = ["Inspect"]\narms = ["grid_switch"]\nsteps = 1000000\nseeds = 2\n')
    typed = 'Tasks = "inspect"\r\nARMS = ["Grid-Switch"]\r\nsteps = 1e6\r\nSeeds = [0, 1.0]\r\n'
    assert keys(read(typed, encoding, "mes données/é.toml")) == keys(clean)


def test_a_file_counts_by_its_contents_and_is_found_from_the_sweeps_folder(read, tmp_path):
    found = []
    for folder, push in (("a", 0), ("b é", 0), ("c", 1)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "rival.py").write_text(f"push = lambda *_: [{push}, 0]")
        found.append(keys(read('adversaries = "rival:push"', name=f"{folder}/sweep.toml")))
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ('task = "Inspect"', "Unknown key 'task'. Did you mean 'tasks'"),
        ('learner = "sac"', "Did you mean learners"),
        ('tasks = ["Transfr"]', "tasks: Unknown task 'Transfr'. Did you mean 'Transfer'"),
        ('learners = ["pop"]', "learners: Unknown learner 'pop'. Did you mean 'ppo'"),
        ('learners = ["gone.py:learn"]', "learners: Cannot import"),
        ('arms = ["sheild"]', "arms: Unknown arm 'sheild'. Did you mean 'shield'"),
        ("arms = []", "arms: The list is empty"),
        ("arms = [3]", "arms: arm must be a name"),
        ('arms = "lagrangian"\nlearners = "sac"', "arms: .* Nothing is left"),
        ('adversaries = ["persuit"]', "adversaries: .* Did you mean 'pursuit'"),
        ('adversaries = ["gone.npz"]', "adversaries: gone.npz: There is no adversary"),
        ("seeds = [1, 1]", "seeds: .* twice"),
        ("seeds = [-1]", "seeds: seed must be a whole number"),
        ("seeds = true", "seeds must be a whole number"),
        ("seeds = 1e12", "1,000,000,000,000 runs.* GiB.* limit is 10,000"),
        ("seeds = 5001", "10,002 runs"),
        ('steps = "many"', "steps must be a whole number"),
        ("episodes = 0", "episodes must be a whole number"),
        ("cost_limit = -1", "cost_limit must be finite"),
        ("name = 3", "name must be text"),
        ("version = 2", "Upgrade"),
        ("shield = false", "The arms turn it on and off"),
        ("[shield]\ncertify = false", "certify is set by the arms"),
        ("[game]\nkeepout = 3", "Did you mean 'keep_out'"),
        ("[game]\nseeds = 3", "seeds belongs above the first table"),
        ("max_disturbance = 0.2", "arms: shield.* max_disturbance"),
        ("[learner.ppo]\ntau = 0.1", r"\[learner.ppo\]: Unknown ppo hyperparameter 'tau'"),
        ('[learner.ppo]\nlike = "sac"', r"\[learner.ppo\]: like would change"),
        ("[learner.mine]\nwidth = 8", r"\[learner.mine\]: like"),
        ("[arm.mine]\nmargin = 3", r"\[arm.mine\]: .* Add it to arms"),
        ("[arm.penalty]\nmargin = 3", r"\[arm.penalty\]: margin does nothing"),
        ("[arm.shield]\ncost_limit = 3", r"\[arm.shield\]: cost_limit does nothing"),
        ("[block]\nseeds = 3", "two brackets"),
        ("[[block]]\n[[block]]\ndt = 3", r"\[\[block\]\] 2: Unknown key 'dt'"),
        ("[[block]]\n[[block]]\nsteps = 3", "different steps"),
    ],
)
def test_a_mistake_is_named_with_its_key(read, text, message):
    with pytest.raises((ValueError, TypeError)) as error:
        read(text)
    assert re.search(f"sweep.toml: .*{message}", str(error.value))


@pytest.mark.parametrize("file", sorted(Path(__file__).parents[3].glob("sweeps/*.toml")))
def test_the_projects_sweeps_are_valid(file):
    assert plan.read(file).cells
