"""AVI, MP4, QuickTime and Matroska films, through the optional library PyAV."""

from __future__ import annotations

import bisect
import itertools
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.images.formats.clock import FilmClock
from jointpiv.images.formats.opened import until_changed

NAME = "AVI, MP4"
_KEPT = 8  # frames; a pair and its neighbours are read in no strict order, and going back means decoding much again
_FARTHEST = 32  # frames that are decoded to get ahead; beyond, seeking a key frame is quicker
_FASTEST_SHOWN = 61  # frames a second; cameras' programs export at a pace for the eye, so a slower rate proves nothing
_FINEST_STEP = 4  # ticks of the container's clock; rounding a shorter step makes it look uneven


def recognises(path: Path, start: bytes) -> bool:
    """Whether the file starts as one of those containers."""
    return start[8:12] == b"AVI " or start[4:8] in (b"ftyp", b"moov", b"mdat", b"wide") or start[:4] == b"\x1aE\xdf\xa3"


def count_pages(path: Path) -> int:
    """The number of frames."""
    return len(_film(path).stamps)


def clock(path: Path) -> FilmClock:
    """A video has time stamps, and no frame numbers. Matroska's count whole milliseconds."""
    film = _film(path)
    if not film.rate:
        return FilmClock(None, None)
    step = 1 / (film.rate * film.tick)
    is_rounded = film.is_matroska and step < _FINEST_STEP and not np.isclose(step, round(step))
    times = np.arange(len(film.stamps)) / film.rate if is_rounded else np.array(film.stamps) * film.tick
    return FilmClock(None, times, film.rate > _FASTEST_SHOWN)


def read(path: Path, page: int) -> np.ndarray:
    """One frame's brightness as (rows, columns), turned as a player shows it."""
    film = _film(path)
    with film.lock:
        frame = film.frame(page)
        pixels = frame.to_ndarray(format="gray16le" if frame.format.components[0].bits > 8 else "gray")
        return np.array(np.rot90(pixels, round(frame.rotation / 90)))


class _Film:
    """An open film. Its frames' time `stamps` count in `tick` seconds, and it states a `rate` of frames a second."""

    def __init__(self, path: Path) -> None:
        try:
            import av
        except ImportError:
            raise InputError(
                "films need the library PyAV. Run 'pip install av' and, for ParaView, 'jointpiv install-paraview' "
                "after it. Or export TIFF files."
            ) from None
        self.lock = threading.Lock()
        self._open: Any = lambda: av.open(str(path))
        self._container = self._open()
        stream = self._container.streams.video[0]
        limits.check_image_size(stream.height, stream.width)
        self.tick = float(stream.time_base)
        self.rate = float(stream.average_rate or 0)
        self.is_matroska = "matroska" in self._container.format.name
        # AVI keeps no times of display, so frames that are stored out of order can only be counted from the start.
        self._can_seek = not (self._container.format.name == "avi" and stream.codec_context.has_b_frames)
        self.stamps = self._stamps() if self._can_seek else range(stream.frames)
        self._frames: Iterator[tuple[int, Any]] = iter(())
        self._latest: deque[tuple[int, Any]] = deque(maxlen=_KEPT)

    def frame(self, page: int) -> Any:
        latest = self._latest
        if (kept := dict(latest).get(page)) is not None:
            return kept
        if not latest or page < latest[-1][0] or (page > latest[-1][0] + _FARTHEST and self._can_seek):
            self._frames = self._up_to(page)
            latest.clear()
        for number, frame in self._frames:
            latest.append((number, frame))
            if number == page and not frame.is_corrupt:
                return frame
            if number >= page:
                break
        latest.clear()
        raise ValueError("a frame is missing from the film")

    def _up_to(self, page: int) -> Iterator[tuple[int, Any]]:
        """The frames and their pages, from that page or an earlier one. A seek may land later than it was asked to."""
        back = 0
        while self._can_seek and back < page:
            if not self._latest:
                next(self._from_start(), None)  # an AVI's palette comes with its first frame alone
            self._container.seek(self.stamps[page - back], stream=self._container.streams.video[0])
            frames = self._numbered(None)
            if (first := next(frames, None)) and first[0] <= page:
                return itertools.chain([first], frames)
            back = 2 * back + _KEPT
        return self._from_start()

    def _from_start(self) -> Iterator[tuple[int, Any]]:
        self._container.close()
        self._container = self._open()
        return self._numbered(-1)

    def _numbered(self, page: int | None) -> Iterator[tuple[int, Any]]:
        """The next frames and their pages, after one of a `page` that may be unknown.

        Frames that share a stamp can only be counted, so those are passed over until the page is known.
        """
        before = None
        for frame in self._container.decode(video=0):
            first = bisect.bisect_left(self.stamps, frame.pts) if self._can_seek else 0
            is_alone = self._can_seek and bisect.bisect_right(self.stamps, frame.pts) == first + 1
            if is_alone or (self._can_seek and before not in (None, frame.pts)):
                page = first
            elif page is not None:
                page += 1
            before = frame.pts
            if page is not None:
                yield page, frame

    def _stamps(self) -> Sequence[int]:
        """From the header if its frames are evenly spaced, and else from a pass over the file that decodes nothing."""
        stream = self._container.streams.video[0]
        step = 1 / (stream.base_rate * stream.time_base) if stream.base_rate else 0
        if step and step.denominator == 1 and stream.frames and stream.duration == stream.frames * step:
            start = stream.start_time or 0
            return range(start, start + stream.duration, int(step))
        packets = self._container.demux(stream)
        return sorted(packet.pts for packet in packets if packet.pts is not None and not packet.is_discard)


_film = until_changed(_Film)
