import os
import pickle
import subprocess
import sys

import cloudpickle
import pytest

import agents
from hcwgym.core.loading import canonical, function, is_function, local_modules, name_of


@pytest.fixture(autouse=True)
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, "utf-8")
        os.utime(tmp_path / name, (1e9, 1e9))  # as if every edit fell in one second

    return write


def test_a_module_in_the_current_folder_is_found(write):
    write("beside_me.py", "class Pilot:\n    act = abs")
    assert function("beside_me:Pilot.act")(-2) == 2


def test_files_and_helpers_of_one_name_stay_apart_and_hide_no_library(write):
    for name in ("a", "b é"):
        write(f"{name}/random.py", "import twin, random\nact = lambda: (twin.NAME, random.Random)")
        write(f"{name}/twin.py", f"NAME = {name!r}")
    for name in ("a", "b é", "a"):
        assert function(f"{name}/random.py:act")()[0] == name


@pytest.mark.parametrize("name", ["edited.py:act", "edited:act"])
def test_an_edit_is_read_however_deep_and_nothing_else_is(write, name):
    text = "from kit import gain\ndef act():\n    import late\n    return 1, gain.X, late.X"
    write("edited.py", text)
    write("kit/__init__.py", "")
    write("kit/gain.py", "from .deep import X")
    write("kit/deep.py", "X = 1")
    write("late.py", "X = 1")
    assert function(name)() == (1, 1, 1)
    assert function(name) is function(name)
    write("edited.py", text.replace("1", "2"))
    assert function(name)() == (2, 1, 1)
    write("kit/deep.py", "X = 3")
    assert function(name)() == (2, 3, 1)
    write("late.py", "X = 4")
    assert function(name)() == (2, 3, 4)
    listed = local_modules(name).keys() - {"edited.py"}
    assert listed == {"kit/__init__.py", "kit/gain.py", "kit/deep.py", "late.py"}


def test_an_edit_after_the_users_own_import_is_read(write, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.syspath_prepend(tmp_path)
    write("imported_first.py", "def act(): return 1")
    write("left_alone.py", "X = 1\ndef act(): return X")
    __import__("imported_first")
    __import__("left_alone").X = 2
    write("imported_first.py", "def act(): return 10")
    assert (function("imported_first:act")(), function("left_alone:act")()) == (10, 2)


def test_libraries_are_not_local(write):
    write("lone.py", "import os, json, numpy.linalg, hcwgym\nfrom agents import cli\nact = abs")
    assert local_modules("lone.py:act") == {}


@pytest.mark.parametrize("package", [False, True])
def test_a_users_own_agents_folder_is_found_beside_ours(write, package):
    if package:
        write("agents/__init__.py", "")
    write("agents/policies.py", "X = 5")
    write("agents/near.py", "from .policies import X")
    write(
        "agents/mine.py",
        "import agents.policies\nfrom agents import policies\nfrom agents.near import X\n"
        "from agents.scenario import Scenario\n"
        "def act():\n    from agents.policies import X as Y\n"
        "    return agents.policies.X + policies.X + X + Y",
    )
    write("outside.py", "from agents.mine import act")
    for name in ("agents.mine:act", "agents/mine.py:act", "outside.py:act"):
        assert function(name)() == 20
    assert {"agents/mine.py", "agents/policies.py"} <= local_modules("outside.py:act").keys()
    assert sys.modules["agents"] is agents
    assert not hasattr(agents, "mine")


def test_a_class_from_a_file_pickles_for_another_process(write, tmp_path):
    write("mine.py", "class Pilot:\n    gain = 7")
    kind = function("mine.py:Pilot")
    assert name_of(kind) == f"{tmp_path / 'mine.py'}:Pilot"
    assert pickle.loads(pickle.dumps(kind)) is kind
    code = "import pickle, sys; sys.exit(pickle.load(sys.stdin.buffer).gain)"
    run = subprocess.run([sys.executable, "-c", code], input=cloudpickle.dumps(kind()))
    assert run.returncode == 7


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def acts(o): pass", "no function 'act'. Did you mean 'acts'"),
        ("act = 3", "must be a function"),
        ("def act(", "Cannot import .*SyntaxError"),
        ("import sys\nsys.exit(0)", r"Cannot import .*SystemExit.*mine.py, line 2"),
    ],
)
def test_a_users_mistake_is_located(write, source, message):
    write("mine.py", source)
    with pytest.raises((ValueError, TypeError), match=message):
        function("mine.py:act")


def test_a_file_without_a_name_gets_a_suggestion(write):
    write("mine.py", "def _help(): pass\ndef act(o): pass")
    with pytest.raises(ValueError, match=r"is the policy, after a colon: mine\.py:act\.$"):
        canonical("policy", "mine.py", ["pd"])


@pytest.mark.parametrize("name", [r"C:\runs\a", "C:/runs/a", "runs/10:30", "runs/a:b"])
def test_a_path_with_a_colon_is_no_function(name):
    assert not is_function(name)
