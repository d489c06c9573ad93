"""Tecplot's text format, for ordered zones of points. It is read one zone at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.files.text import text_blocks

# A line that starts with a word or with quoted text. One that starts with nan or inf holds values.
_RECORD = re.compile(r'(?im)^[ \t]*((?:"?(?!nan\b|inf\b)[a-z_|]|#).*)$')
_VARIABLES = re.compile(r'(?i)\bvariables\s*=\s*((?:"[^"]*"[\s,;]*)+|[^\n]*)')
_NUMBER = r"[-+]?\d+(?:[.,]\d+|\.)?(?:e[-+]?\d+)?"


class Zone(NamedTuple):
    """`values` is (points, variables), and `time` the SOLUTIONTIME if it has one."""

    title: str
    time: float | None
    variables: list[str]
    values: np.ndarray


def is_tecplot(path: Path) -> bool:
    """Whether a text file declares its variables before any number."""
    return bool(re.search(r'(?im)^[ \t"]*variables\s*=', next(text_blocks(path, 10_000))))


def zones_in(path: Path) -> Iterator[Zone]:
    """Each zone in turn. A file that is cut off is an error."""
    variables: list[str] = []
    header = ""
    numbers: list[str] = []
    size = 0
    for block in text_blocks(path):
        for n, part in enumerate(_RECORD.split(block)):
            if n % 2 == 0 and part.strip(" \t\n,;"):
                numbers.append(part)
                limits.refuse_above(size := size + len(part), limits.MOST_TEXT_BYTES, "bytes in a zone", "Split it.")
            elif n % 2 and not part.startswith("#"):
                opens = re.match(r"(?i)(zone\b(?!type)|title\b)", part)
                if numbers or (opens and _has_zone(header)):
                    yield (zone := _zone(header, variables, "".join(numbers)))
                    variables = zone.variables
                    header = ""
                    numbers = []
                    size = 0
                header += part + "\n"
    if numbers or _has_zone(header):
        yield _zone(header, variables, "".join(numbers))


def _has_zone(header: str) -> bool:
    return bool(re.search(r"(?im)^zone\b", header))


def _zone(header: str, variables: list[str], text: str) -> Zone:
    if declared := _VARIABLES.search(header):
        variables = re.findall(r'"([^"]*)"', declared[1]) or re.findall(r"[^\s,;]+", declared[1])
    if not (variables and _has_zone(header)):
        raise InputError("it has values without VARIABLES and a ZONE before them, or text among them. Export it again.")
    if re.search(r"(?i)\b(datapacking|f)\s*=\s*block", header):
        raise InputError("its zones are packed as BLOCK. Export them as POINT.")
    titled = re.search(r'(?i)\bt\s*=\s*"([^"]*)"', header)
    title = titled[1] if titled else ""
    unquoted = re.sub(r'"[^"]*"', "", header)
    sizes = [int(size) for size in re.findall(r"(?i)\b[ijk]\s*=\s*(\d+)", unquoted)]
    decimal_commas = "." not in text and len(text.replace(";", " ").split()) > text.count(",") / 2 + text.count("\n")
    words = text.replace(";", " ").replace('"', " ").replace(",", "." if decimal_commas else " ").split()
    try:
        values = np.array(words, float)
    except ValueError as error:
        raise InputError(f"zone '{title}' has something that is no number ({error}). Export it again.") from None
    points = int(np.prod(sizes)) if sizes else len(values) // len(variables)
    if len(values) != points * len(variables):
        raise InputError(
            f"zone '{title}' has {len(values):,} values, and not {points:,} rows of {len(variables)}. "
            "The file may be cut off: export it again."
        )
    timed = re.search(rf"(?i)\bsolutiontime\s*=\s*({_NUMBER})", unquoted)
    time = float(timed[1].replace(",", ".")) if timed else None
    return Zone(title, time, variables, values.reshape(points, len(variables)))
