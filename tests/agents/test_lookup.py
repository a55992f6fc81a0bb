import pickle
import sys

import pytest

from agents import lookup


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_a_module_in_the_current_folder_is_found(folder):
    (folder / "beside_me.py").write_text("class Pilot:\n    act = abs")
    assert lookup.function("beside_me:Pilot.act")(-2) == 2


def test_files_of_one_name_stay_apart_and_hide_no_library(folder):
    for name in ("a", "b é"):
        (folder / name).mkdir()
        (folder / name / "random.py").write_text(f"def act(o): return {name!r}", "utf-8")
    assert [lookup.function(f"{name}/random.py:act")(0) for name in ("a", "b é")] == ["a", "b é"]


def test_a_stored_name_works_from_another_folder_and_pickles(folder, monkeypatch):
    (folder / "mine.py").write_text("act = lambda o: o + 1")
    name = lookup.adversary_name("mine.py:act")
    monkeypatch.chdir(folder.parent)
    assert pickle.loads(pickle.dumps(lookup.UserFunction(name)))(1) == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def acts(o): pass", "no function 'act'. Did you mean 'acts'"),
        ("act = 3", "must be a function"),
        ("def act(", "Cannot import .*SyntaxError"),
        ("import sys\nsys.exit(0)", r"Cannot import .*SystemExit.*mine.py, line 2"),
        ("def act(o):\n    return 1 / o", r"ZeroDivisionError.*mine.py, line 2"),
        ("def act(): pass", r"called as f\(observation\)"),
    ],
)
def test_a_users_mistake_is_located(folder, source, message):
    (folder / "mine.py").write_text(source)
    with pytest.raises((ValueError, TypeError), match=message):
        lookup.UserFunction("mine.py:act")(0)


@pytest.mark.parametrize("name", [r"C:\runs\a", "C:/runs/a", "runs/10:30", "runs/a:b"])
def test_a_path_with_a_colon_is_no_function(name):
    assert not lookup.is_function(name)
