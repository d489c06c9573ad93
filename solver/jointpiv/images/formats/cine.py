"""Phantom's .cine films. Frames come as they were recorded: a flip or turn that PCC only shows is not applied."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from jointpiv.errors import InputError
from jointpiv.images.formats.clock import FilmClock
from jointpiv.images.formats.raw import frame_bytes, read_fields, read_part, read_pixels

NAME = "Phantom .cine"
_JPEG = 1  # in the file's field for compression
_PACKED_BITS = {256: 10, 1024: 12}  # by the bitmap's field for compression
_SHORTEST_ANNOTATION = 8  # bytes before each frame: their own number, and the frame's size
_TIME_BLOCK = 1002  # the tag of the block that has each saved frame's time
_TICKS = 2**32  # in a second
_SETUP_LENGTH = 142  # bytes from the start of the set-up to its own length
_FRAME_RATE = 768  # to the frame rate that was set
_DECIMATION = 1556  # and to the step between the frames that were saved


def recognises(path: Path, start: bytes) -> bool:
    """Whether the file starts with the signature, and the length of the header."""
    return start.startswith(b"CI,\0")


def count_pages(path: Path) -> int:
    """The number of saved frames, whose offsets must all be in the file."""
    count, table = read_fields(path, 20, "<I8xI")
    if table + 4 * count > path.stat().st_size:
        raise ValueError(f"it cannot hold the {count:,} frames of its header")
    return int(count)


def clock(path: Path) -> FilmClock:
    """By the frames' time stamps, or else by the rate that was set, which an external clock overrules.

    The first frame's number is known only if every frame was saved.
    """
    first, count, setup, table = read_fields(path, 16, "<iI4xII")
    (length,) = read_fields(path, setup + _SETUP_LENGTH, "<H")
    rate, decimation = (read_fields(path, setup + at, "<I")[0] * (at < length) for at in (_FRAME_RATE, _DECIMATION))
    times = _time_stamps(path, setup + length, table, count)
    if times is None and rate:
        times = np.arange(count) * max(decimation, 1) / rate
    return FilmClock(first + np.arange(count) if decimation <= 1 else None, times)


def _time_stamps(path: Path, start: int, stop: int, count: int) -> np.ndarray | None:
    """(count,) seconds after the first frame, from the tagged blocks between two offsets, if those have them."""
    while start + 8 <= stop:
        size, tag = read_fields(path, start, "<IH")
        if tag == _TIME_BLOCK and size == 8 + 8 * count:
            ticks = np.frombuffer(read_part(path, start + 8, 8 * count), "<i8")
            return (ticks - ticks[0]) / _TICKS if (np.diff(ticks) > 0).all() else None
        start += max(size, 8)
    return None


def read(path: Path, page: int) -> np.ndarray:
    """One frame as (rows, columns) or (rows, columns, colours), linear in the light."""
    compression, version, bitmap, table = read_fields(path, 4, "<HH16xI4xI")
    if compression == _JPEG:
        raise InputError("its frames are compressed, which only Phantom's programs read. Save it as Cine Raw.")
    columns, rows, depth, packing = read_fields(path, bitmap, "<4xii2xHI")
    colours = 3 if depth in (24, 48) else 1
    bits = _PACKED_BITS.get(packing, depth // colours)
    (offset,) = read_fields(path, table + 8 * page, "<q") if version else read_fields(path, table + 4 * page, "<I")
    (annotation,) = read_fields(path, offset, "<I")
    (size,) = read_fields(path, offset + annotation - 4, "<I")
    shape = (rows, columns, 3) if colours > 1 else (rows, columns)
    if annotation < _SHORTEST_ANNOTATION or size != frame_bytes(shape, bits):
        raise ValueError(f"frame {page} does not have the {columns} x {rows} pixels of the header")
    pixels = read_pixels(path, offset + annotation, shape, bits)
    if packing not in _PACKED_BITS:
        return pixels[::-1]  # like a Windows bitmap, it starts with the lowest row
    return _linear(np.arange(1024))[pixels] if bits == 10 else pixels


def _linear(codes: np.ndarray) -> np.ndarray:
    """12-bit values from 10-bit codes, which follow the curve of ITU-R BT.709 from black at 64 to white at 1014."""
    signal = (codes - 64) / 950
    light = np.where(signal < 0.081, signal / 4.5, ((signal + 0.099) / 1.099).clip(0) ** (1 / 0.45))
    return np.rint(64 + 4000 * light).clip(0, 4095).astype(np.uint16)
