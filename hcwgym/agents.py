"""`hcwgym.agents` is the package in `agents/`, whoever else owns that name.

Where `import agents` gives ours, the two names give the same modules. Where it gives a project's
own, ours is loaded under this name alone. Nothing in `hcwgym/` but the command imports this.
"""

import ast
import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_FOLDER = Path(__file__).resolve().parents[1] / "agents"


def _has_its_name() -> bool:
    if "agents" in sys.modules:
        file = getattr(sys.modules["agents"], "__file__", None)
    else:
        file = getattr(importlib.util.find_spec("agents"), "origin", None)
    return file is not None and Path(file).resolve().parent == _FOLDER


class _Aliases:
    """Answers `hcwgym.agents.x` with the module `agents.x`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith(f"{__name__}.") and PathFinder.find_spec(name, path):
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        # A stored model may name a class in the project's own agents/, which ours hides.
        if name.rpartition(".")[0] == "agents" and not PathFinder.find_spec(name, path):
            return PathFinder.find_spec(name, [str(Path("agents").absolute())])
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = importlib.import_module(name.removeprefix("hcwgym."))


class _Renamed(SourceFileLoader):
    """Loads our files with each `from agents.x import y` read as `from hcwgym.agents.x`."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(f"{__name__}.") else None
        if spec is not None and spec.origin is not None:
            spec.loader = cls(name, spec.origin)
        return spec

    def get_code(self, fullname: str) -> CodeType:  # the cached bytecode is for the other name
        tree = ast.parse(self.get_data(self.path), self.path)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("agents."):
                node.module = f"hcwgym.{node.module}"
        return compile(tree, self.path, "exec", dont_inherit=True)


if _has_its_name():
    sys.meta_path.insert(0, _Aliases())
    sys.modules[__name__] = importlib.import_module("agents")
else:
    sys.meta_path.insert(0, _Renamed)
    _spec: Any = PathFinder.find_spec(__name__, [str(_FOLDER.parent)])
    _spec.loader = _Renamed(__name__, _spec.origin)
    sys.modules[__name__] = importlib.util.module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
