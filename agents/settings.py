"""Read settings and sweep files as people and their editors save them."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's table, with every key in lower case and with underscores for hyphens."""
    data = Path(path).expanduser().read_bytes()
    with blame(path):
        text = re.sub(r"\r+\n?", "\n", _decode(data))
        if not text.strip():  # what a failed export leaves must not run as the defaults
            raise ValueError("The file is empty.")
        try:
            return _plain_keys(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(_explain(error, text)) from None


@contextmanager
def blame(where: object) -> Iterator[None]:
    """Put a file's name, or a key, before the message of an error in the block."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{where}: {error}") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:  # TOML starts with ASCII, so this is bare UTF-16
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} is not {encoding.upper()} text. Save the file as UTF-8."
        ) from None


def _explain(error: Exception, text: str) -> str:
    found = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    hint = (
        "Write a path with / or in 'single quotes'."
        if "\\" in line
        else 'Write name = "text", name = 0.5 or name = true, with plain quotes and spaces.'
    )
    return f"This is not valid TOML. {error}: {line.strip()[:80]!r}. {hint}"


def _plain_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for key, item in value.items():
        name = key.strip().lower().replace("-", "_")
        if name in table:
            raise ValueError(f"{name} is set twice, once as {key!r}. Keep one.")
        table[name] = _plain_keys(item)
    return table
