"""The one place where text files are decoded."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 1_000_000  # characters: thousands of rows
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


def read_bytes(path: Path, most: int = -1) -> bytes:
    """A file's first `most` bytes, or all. Raises an InputError that names it."""
    try:
        with open(path, "rb") as file:
            return file.read(most)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and its folder.") from None
    except (OSError, ValueError) as error:
        reason = "it is a folder" if path.is_dir() else getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read ({reason}). Give a file that you may read.") from None


def read_text(path: Path) -> str:
    """A file's text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    read_bytes(path, 0)
    limits.refuse_above(path.stat().st_size, limits.MOST_TEXT_BYTES, f"bytes in {path}", "Is it the right file?")
    data = read_bytes(path)
    try:
        encoding = _encoding(data)  # another code page garbles only comments, or a path that is then not found
        text = data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text.rstrip("\0") or not text.strip("\0 \r\n\t"):
        cause = "is empty" if not data.strip() else "is not a text file, or is damaged"
        raise InputError(f"{path}: the file {cause}. Save it again as plain text.")
    return _tidy(text)


def text_blocks(path: Path, size: int = _BLOCK) -> Iterator[str]:
    """The text of `read_text` in whole lines, about `size` characters at a time. The file may have any length."""
    start = read_bytes(path, _BLOCK)
    if len(start) < _BLOCK:
        yield read_text(path)
        return
    encoding = _encoding(start.rpartition(b"\n")[0] or start)
    with open(path, encoding=encoding, errors="replace") as file:
        while text := file.read(size) + file.readline(_BLOCK):
            if "\0" in text.rstrip("\0"):
                raise InputError(f"{path}: the file is not a text file, or is damaged. Save it again as plain text.")
            yield _tidy(text)


def _tidy(text: str) -> str:
    text = text.rstrip("\0")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\x1a", "") if text.isascii() else text.translate(_TYPOGRAPHY))


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    start = data[:2000]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return name
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def content_lines(text: str) -> list[str]:
    """The lines that are neither empty nor comments, stripped."""
    return [line for each in text.split("\n") if (line := each.partition("#")[0].strip())]


def numbers_in(text: str, fewest: int = 0) -> np.ndarray:
    """The numbers of a file that a program wrote, separated by spaces, commas or semicolons."""
    words = re.findall(r"[^\s,;\[\]]+", text)
    try:
        values = np.array([float(word) for word in words])
    except ValueError as error:
        raise InputError(f"a number was expected ({error}). Restore the file from its source.") from None
    if len(values) < fewest or not np.isfinite(values).all():
        raise InputError(
            f"{fewest} finite numbers were expected, but the file is cut off or damaged. Restore it from its source."
        )
    return values
