"""Comparing drawn particles with the images, in bands of rows that threads take one by one.

A band is drawn on a canvas of its own, with a halo for the particles that reach into it. Every pixel gets its particles
in the same order however the views are cut, so the number of bands never changes a result. Only the tiles that a
particle touches are compared again, so an empty part of a sensor is read only in a descent's first and last step.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import clamp, inline, kernel, span
from jointpiv.compute.simd import WIDE, load_wide, total
from jointpiv.compute.threads import MOST_PIECES, thread_count, thread_map
from jointpiv.energy.observations import Observations
from jointpiv.images.flags import weighted_residual

TILE = WIDE  # pixels along each side

_BANDS_PER_THREAD = 2  # so that one that is done early finds another
_THINNEST = 4  # tiles: the halo of a thinner band would be more work than the band
_MOST_PIXELS = 2_000_000  # of a band, so that its canvas stays in the processor's last cache
_CROWDED = 2  # particles per tile, which leave too few untouched to be worth looking for


class _Drawn(NamedTuple):
    """One view's particle images, as a PSF takes them."""

    centres: np.ndarray
    parameters: np.ndarray
    intensities: np.ndarray


class Comparison:
    """`squares` (views, rows / 16, columns / 16) is each tile's sum of w (image - particles)^2, as last drawn."""

    def __init__(self, observations: Observations) -> None:
        views, rows, columns = observations.images.shape
        self._observations = observations
        self.squares = np.zeros((views, -(-rows // TILE), -(-columns // TILE)), np.float32)
        self._stale = np.ones(self.squares.shape, bool)  # those whose `squares` are not the bare image's

    def __call__(
        self, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray, correlations: np.ndarray,
        residual: np.ndarray | None,
    ) -> None:  # fmt: skip
        """Draw the particles, and fill `correlations` and any `residual`. All are as in `DataTerm`."""
        psf = self._observations.psf
        height = self.squares.shape[1]

        def compare(band: tuple[int, tuple[int, int]]) -> None:
            view, (first, last) = band
            drawn = _Drawn(centres[view], parameters[view], intensities)
            if last - first == height:
                self._draw(view, slice(0, height), slice(0, height), drawn, correlations[view], residual)
                return
            halo = -(-3 * psf.reach // TILE)  # the own images, those that overlap them, and the far rims of those
            canvas = slice(max(first - halo, 0), min(last + halo, height))
            top = -np.inf if first == 0 else TILE * first
            bottom = np.inf if last == height else TILE * last
            rows = _rows_between(centres[view], top - 2 * psf.reach, bottom + 2 * psf.reach)
            near = _Drawn._make(array.take(rows, 0) for array in drawn)
            in_band = _rows_between(near.centres, top, bottom)
            near.centres[:, 1] -= TILE * canvas.start
            products = np.empty((len(rows), 3), np.float32)
            self._draw(view, slice(first, last), canvas, near, products, residual)
            correlations[view, rows[in_band]] = products.take(in_band, 0)

        thread_map(compare, itertools.product(range(len(centres)), itertools.pairwise(self._band_edges())))

    def _band_edges(self) -> list[int]:
        """In tiles."""
        views, height, _ = self.squares.shape
        threads = min(thread_count(), MOST_PIECES)
        for_threads = -(-_BANDS_PER_THREAD * threads // views) if threads > 1 else 1
        for_cache = -(-self._observations.images[0].size // _MOST_PIXELS)
        count = max(min(max(for_threads, for_cache), height // _THINNEST), 1)
        return [height * n // count for n in range(count + 1)]

    def _draw(
        self, view: int, band: slice, shown: slice, drawn: _Drawn, products: np.ndarray,
        residual: np.ndarray | None,
    ) -> None:  # fmt: skip
        """One band: its rows of tiles, on a canvas of the `shown` ones, to which the centres refer."""
        observations = self._observations
        pixels = slice(TILE * shown.start, TILE * shown.stop)
        inner = slice(band.start - shown.start, band.stop - shown.start)
        image = observations.images[view, pixels]
        weights = None if observations.weights is None else observations.weights[view, pixels]
        squares = np.empty_like(self.squares[view, shown])
        touched = np.full(squares.shape, len(drawn.centres) > _CROWDED * squares.size)
        if not touched[0, 0]:
            _mark_touched(drawn.centres, drawn.intensities, observations.psf.reach, touched)
        wanted = touched | (residual is not None)
        wanted[inner] |= self._stale[view, band]
        canvas = np.empty_like(image)
        _copy_tiles(image, wanted, canvas)
        observations.psf.subtract(canvas, *drawn)
        _square_tiles(canvas, observations.flags[view, pixels], weights, wanted, squares)
        observations.psf.correlate(canvas, *drawn, products)
        np.copyto(self.squares[view, band], squares[inner], where=wanted[inner])
        self._stale[view, band] = touched[inner]
        if residual is not None:
            own = slice(TILE * inner.start, TILE * inner.stop)
            plain = residual[view, TILE * band.start : TILE * band.stop]
            np.divide(canvas[own], 1 if weights is None else weights[own], out=plain)


@kernel
def _rows_between(centres: np.ndarray, top: float, bottom: float) -> np.ndarray:
    """The (m,) rows of (n, 2) centres with top <= y < bottom."""
    rows = np.empty(len(centres) + 1, np.int64)
    count = np.uint64(0)
    for n in span(0, len(centres)):  # listed without a branch to mispredict
        rows[count] = n
        y = clamp(centres[n, 1], -1e9, 1e9)
        count += np.uint64((y >= top) & (y < bottom))
    return rows[: np.int64(count)]


@kernel
def _mark_touched(centres: np.ndarray, intensities: np.ndarray, reach: int, touched: np.ndarray) -> None:
    lowest = touched.shape[0] - 1
    widest = touched.shape[1] - 1
    for n in span(0, len(intensities)):
        if intensities[n] != 0:
            left = int(clamp((centres[n, 0] - reach) / TILE, 0, widest))
            right = int(clamp((centres[n, 0] + reach) / TILE, 0, widest))
            top = int(clamp((centres[n, 1] - reach) / TILE, 0, lowest))
            for j in span(top, int(clamp((centres[n, 1] + reach) / TILE, 0, lowest)) + 1):
                for i in span(left, right + 1):
                    touched[j, i] = True


@inline
def _next_run(wanted: np.ndarray, row: int, start: int) -> tuple[int, int]:
    """The next half-open range of wanted tiles in a row, from `start` on. It is empty at the row's end."""
    while start < wanted.shape[1] and not wanted[row, start]:
        start += 1
    stop = start
    while stop < wanted.shape[1] and wanted[row, stop]:
        stop += 1
    return start, stop


@kernel
def _copy_tiles(image: np.ndarray, wanted: np.ndarray, canvas: np.ndarray) -> None:
    for row in range(len(wanted)):
        stop = np.int64(0)
        while stop < wanted.shape[1]:
            start, stop = _next_run(wanted, row, stop)
            for j in span(TILE * row, min(TILE * (row + 1), len(image))):
                for i in span(TILE * start, min(TILE * stop, image.shape[1])):
                    canvas[j, i] = image[j, i]


@kernel
def _square_tiles(
    canvas: np.ndarray, flags: np.ndarray, weights: np.ndarray | None, wanted: np.ndarray, squares: np.ndarray
) -> None:
    """In the `wanted` tiles: canvas <- its `weighted_residual`, and squares <- the sum of their product."""
    sums = np.zeros(TILE * wanted.shape[1], np.float32)
    for row in range(len(wanted)):
        stop = np.int64(0)
        while stop < wanted.shape[1]:
            start, stop = _next_run(wanted, row, stop)
            for i in span(TILE * start, TILE * stop):
                sums[i] = 0
            for j in span(TILE * row, min(TILE * (row + 1), len(canvas))):
                for i in span(TILE * start, min(TILE * stop, canvas.shape[1])):
                    value = canvas[j, i]
                    weighted = weighted_residual(
                        value, flags[j, i], np.float32(1) if weights is None else weights[j, i]
                    )
                    canvas[j, i] = weighted
                    sums[i] += weighted * value
            for column in span(start, stop):
                squares[row, column] = total(load_wide(sums, TILE * np.int64(column)))
