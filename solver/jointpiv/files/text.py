"""The one place where text files are decoded."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from charset_normalizer import CharsetMatch, from_bytes

from jointpiv import limits
from jointpiv.errors import InputError

# Left to choose among all code pages, the library misreads short texts in Windows-1252. Latin-1 takes any other code
# page, of which it garbles only the comments, or a path that is then not found.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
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
    text = _tidy(path, str(_decoded(path, read_bytes(path))))
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Save it again as plain text.")
    return text


def text_blocks(path: Path, size: int = _BLOCK) -> Iterator[str]:
    """The text of `read_text` in whole lines, about `size` characters at a time. The file may have any length."""
    start = read_bytes(path, _BLOCK)
    if len(start) < _BLOCK:
        yield read_text(path)
        return
    whole_characters = start[: start.rfind(b"\n") // 4 * 4]
    with open(path, encoding=_decoded(path, whole_characters).encoding, errors="replace") as file:
        while text := file.read(size) + file.readline(_BLOCK):
            yield _tidy(path, text)


def _decoded(path: Path, data: bytes) -> CharsetMatch:
    """A table is no prose, so no text counts as too messy."""
    match = from_bytes(data, cp_isolation=_ENCODINGS, threshold=np.inf).best()
    if match is None:
        raise _not_text(path)
    return match


def _tidy(path: Path, text: str) -> str:
    """The text with plain line ends, spaces and minus signs. Raises InputError if it has holes of zero bytes."""
    text = text.rstrip("\0")
    if "\0" in text:
        raise _not_text(path)
    return re.sub(r"\r+\n|\r", "\n", text.replace("\x1a", "") if text.isascii() else text.translate(_TYPOGRAPHY))


def _not_text(path: Path) -> InputError:
    return InputError(f"{path}: the file is not a text file, or is damaged. Save it again as plain text, in UTF-8.")


def content_lines(text: str) -> list[str]:
    """The lines that are neither empty nor comments, stripped."""
    return [line for raw in text.split("\n") if (line := raw.partition("#")[0].strip())]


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
