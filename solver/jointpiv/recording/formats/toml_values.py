"""The values of an experiment file as people type them. One that cannot be used raises an InputError."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jointpiv.errors import InputError, NoImagesError, suggestion
from jointpiv.recording.matching import find_images


def as_toml(line: str) -> str:
    """Mend what people type and TOML refuses or misreads: backslashes in paths, curly quotes, decimal commas, True."""
    line = re.sub(r"(?<=[=\[,\s])[\u201c\u201e]([^\"]*?)[\u201c\u201d]", r'"\1"', line)
    if re.match(r"[^#']*\"", line):
        return re.sub(r"\\\\|\\(?!u00[0-9a-fA-F]{2})", "/", line)
    setting, _, comment = line.partition("#")
    if switch := re.fullmatch(r"([^=]*=\s*)(true|false)\s*", setting, re.IGNORECASE):
        return switch[1] + switch[2].lower()
    if ";" in setting or re.fullmatch(r"[^=]*=\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", setting):
        return re.sub(r"(?<=\d),(?=\d)", ".", setting).replace(";", ",") + "#" + comment
    return line


def positive(table: dict[str, Any], key: str) -> float | None:
    """A number above 0, or None."""
    value = table.get(key)
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf
    ):
        raise InputError(f"{key} is {value!r}. Give a number above 0, without quotes.")
    return None if value is None else float(value)


def switch(table: dict[str, Any], key: str) -> bool | None:
    """True, false, or None."""
    value = table.get(key)
    if value is not None and not isinstance(value, bool):
        raise InputError(f"{key} is {value!r}. Give true or false, without quotes.")
    return value


def numbers(table: dict[str, Any], key: str, count: int, example: str, above: float = -math.inf) -> Any:
    """A tuple of `count` numbers, or None."""
    value = table.get(key)
    if value is not None and not (
        isinstance(value, list)
        and len(value) == count
        and all(type(number) in (int, float) and above < number < math.inf for number in value)
    ):
        raise InputError(f"{key} is {value!r}. Give {count} numbers{' above 0' * (above == 0)}, such as {example}.")
    return value and tuple(value)


def counted(table: dict[str, Any], key: str) -> list[int]:
    """A list of whole numbers from 0, which may be empty."""
    value = table.get(key, [])
    if not (isinstance(value, list) and all(type(n) is int and n >= 0 for n in value)):
        raise InputError(f"{key} is {value!r}. Give a list of whole numbers from 0, such as [2, 3].")
    return value


def choice(table: dict[str, Any], key: str, choices: tuple[str, ...]) -> str:
    """One of the `choices`, by default the first."""
    value = str(table.get(key, choices[0])).strip().lower()
    if value not in choices:
        raise InputError(f"{key} cannot be '{value}'. {suggestion(value, choices)}")
    return value


def require(table: dict[str, Any], name: str, keys: Iterable[str]) -> None:
    """Raise an InputError if the table of that name lacks one of the keys."""
    for key in keys:
        if key not in table:
            raise InputError(f"{name} lacks the key '{key}'. Add it; 'jointpiv init' drafts a file that shows how.")


def region(table: dict[str, Any]) -> tuple[int, ...] | None:
    """A camera's x, y, width and height, or None."""
    box = counted(table, "region")
    if "region" in table and (len(box) != 4 or not all(box[2:])):
        raise InputError(f"region is {box!r}. Give [x, y, width, height] in pixels, such as [512, 0, 512, 512].")
    return tuple(box) or None


def file_name(name: str, value: Any) -> str:
    """The value of the key of that name, which is some text."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} is {value!r}. Give a file name in quotes.")
    return value


def images(table: dict[str, Any], key: str, name: str, folder: Path) -> list[Path]:
    """The files that a pattern, or a list of them, matches from a folder. `name` is the table's."""
    found = []
    for pattern in table[key] if isinstance(table[key], list) and table[key] else [table[key]]:
        matches = find_images(folder, file_name(f"{name}'s {key}", pattern))
        if not matches:
            raise NoImagesError(
                f"no file matches {name}'s {key} '{pattern}'. Give a pattern such as \"cam1/*.tif\", "
                "relative to this file."
            )
        found += matches
    return found
