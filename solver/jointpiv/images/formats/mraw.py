"""Photron's films: bare frames in a .mraw file, described by the .cih or .cihx file beside it. Any may be named."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jointpiv.errors import InputError
from jointpiv.files.paths import find_file
from jointpiv.files.text import read_bytes, read_text
from jointpiv.images.formats.clock import FilmClock
from jointpiv.images.formats.raw import frame_bytes, read_pixels

NAME = "Photron .mraw"
HEADER_SUFFIXES = (".cihx", ".cih")
_LONGEST_HEADER = 50_000_000  # bytes; a .cihx may hold some for each frame

# Each fact's key in a .cih file, and its element in a .cihx file.
_FACTS = {
    "total frame": "frameInfo/totalFrame",
    "image height": "imageDataInfo/resolution/height",
    "image width": "imageDataInfo/resolution/width",
    "color bit": "imageDataInfo/colorInfo/bit",
}
_TIMING = {
    "start frame": "frameInfo/startFrame",
    "save step": "frameInfo/skipFrame",
    "record rate(fps)": "recordInfo/recordRate",
}


def recognises(path: Path, start: bytes) -> bool:
    """Whether the name is that of such a file, as the frames have no signature."""
    return path.suffix.lower() in (".mraw", *HEADER_SUFFIXES)


def count_pages(path: Path) -> int:
    """The number of frames that the header gives."""
    return _layout(path)[1]


def clock(path: Path) -> FilmClock:
    """A film may hold only every n-th of the frames that were recorded."""
    given = _header(_beside(path, HEADER_SUFFIXES))
    start, step, rate = (float(given[key] or "") if given.get(key) else None for key in _TIMING)
    recorded = np.arange(count_pages(path)) * max(int(step or 1), 1)
    return FilmClock(None if start is None else int(start) + recorded, recorded / rate if rate else None)


def read(path: Path, page: int) -> np.ndarray:
    """One frame as (rows, columns) or (rows, columns, colours)."""
    film, _, shape, bits = _layout(path)
    return read_pixels(film, page * frame_bytes(shape, bits), shape, bits)


def _layout(path: Path) -> tuple[Path, int, tuple[int, ...], int]:
    """The file of the frames, their number and shape, and the bits of each value."""
    film = _beside(path, (".mraw",))
    count, rows, columns, depth = _facts(_beside(path, HEADER_SUFFIXES))
    shape, bits = ((rows, columns, 3), depth // 3) if depth > 16 else ((rows, columns), depth)
    if count * frame_bytes(shape, bits) != film.stat().st_size:
        raise ValueError(f"{film.name} does not hold the {count:,} frames of {columns} x {rows} pixels of its header")
    return film, count, shape, bits


def _beside(path: Path, suffixes: tuple[str, ...]) -> Path:
    if path.suffix.lower() in suffixes:
        return path
    for suffix in suffixes:
        if (found := find_file(path.parent, path.stem + suffix)).is_file():
            return found
    raise InputError(
        f"there is no {' or '.join(suffixes)} file of its name. Keep a Photron film and its header together."
    )


def _header(header: Path) -> dict[str, str | None]:
    """Its entries, by the keys of a .cih file in lower case."""
    if header.suffix.lower() == ".cih":
        lines = (line.partition(":") for line in read_text(header).lower().split("\n"))
        return {key.strip(): value.strip() for key, _, value in lines}
    xml = re.search(rb"<cih>.*</cih>", read_bytes(header, _LONGEST_HEADER), re.DOTALL)
    root = ElementTree.fromstring(xml[0].decode("latin-1") if xml else "<cih/>")
    return {key: root.findtext(element) for key, element in (_FACTS | _TIMING).items()}


def _facts(header: Path) -> list[int]:
    given = _header(header)
    for key in _FACTS:
        if not given.get(key):
            raise ValueError(f"{header.name} does not give the {key}")
    return [int(given[key] or "") for key in _FACTS]
