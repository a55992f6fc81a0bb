"""The file of a solved set: an `.npz` archive of arrays and a JSON header, with no pickle."""

import json
import os
import zipfile
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hcwgym.core.files import atomic_write

T = TypeVar("T")
Header = dict[str, Any]


def write(
    path: str | os.PathLike[str], what: str, version: int, header: Header, **arrays: Any
) -> None:
    """Write an archive that holds a `what`, such as "value grid", to exactly `path`, atomically."""
    text = json.dumps({"format": f"hcwgym {what}", "version": version, **header})
    with atomic_write(path) as file:
        np.savez(file, header=text, **arrays)


def read(
    path: str | os.PathLike[str],
    what: str,
    version: int,
    build: Callable[..., T],
    remedy: str = "Solve it again.",
) -> T:
    """Return `build(header, **arrays)`. A damaged, foreign or newer file raises ValueError."""
    with open(os.fspath(path), "rb") as file:  # `open` would take a number for a descriptor
        try:
            archive = zipfile.ZipFile(file)
            header = json.loads(str(_member(archive, "header")))
            if header["format"] != f"hcwgym {what}":
                raise ValueError(f"it holds a {header['format']}")
            if header["version"] <= version:
                names = {name.removesuffix(".npy") for name in archive.namelist()} - {"header"}
                return build(header, **{name: _member(archive, name) for name in names})
        except Exception as error:  # zipfile and numpy raise a dozen types on damaged bytes
            raise ValueError(f"{path} is corrupt or is not a {what} ({error}). {remedy}") from None
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this hcwgym's "
        f"{version}. Upgrade hcwgym."
    )


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # zipfile checks the CRC only at the end
            raise ValueError(f"{name} is longer than its shape")
    return array
