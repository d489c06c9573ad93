"""The measured markers of one flat grid: checked against their neighbours, and completed where any were missed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.cameras.polynomial import exponents_of, monomials
from jointpiv.targets.finding.lattice import (
    FEWEST_NODES,
    LocalMap,
    inverses,
    keys_of,
    local_map,
    neighbour_counts,
    rim_of,
)
from jointpiv.targets.finding.marker_fit import Fits

_BASES = np.array([[[1, k], [0, 1]] for k in (0, 1, -1, 2, -2)] + [[[1, 0], [k, 1]] for k in (1, -1, 2, -2)])
_LEAST_CONTRAST = 0.3  # of the neighbours'; a fainter one is a stain or a reflection
_WORST_MISFIT = 3.0  # times the neighbours'; a marker that is partly covered has more
_FREE_MISFIT = 0.04  # of its contrast, which a sharp image leaves where the model's blur is not the lens's
_WORST_RESIDUAL = 6.0  # median distances from where the neighbours predict a marker; those at the rim reach four
_RESIDUALS = (0.02, 0.15)  # of a spacing: a residual that is always allowed, and one that never is
_IRREGULAR = 0.04  # of a spacing: the median miss of a grid that arose by chance, or is no plane
_LEAST_PART = 0.1  # of the markers; a smaller part beyond a gap adds little, and cannot prove itself
_WORST_SEAM = 1.3  # by so much a part beyond a gap may worsen the fit of the markers before the gap
_ROUNDS = 6  # of adding markers at the rim, where they are too dim or too blurred to have been candidates


class Layer(NamedTuple):
    """(n, 2) whole-numbered `nodes`, and the `fits` of their markers."""

    nodes: np.ndarray
    fits: Fits

    def map_at(self, places: np.ndarray, leave_out: bool = False) -> LocalMap:
        return local_map(self.nodes, self.fits.pixels, places, leave_out)

    def subset(self, which: np.ndarray) -> Layer:
        return Layer(self.nodes[which], self.fits.subset(which))

    @property
    def shapes_on_plate(self) -> np.ndarray:
        """(n, 2, 2) the fits' shapes, in spacings."""
        return inverses(self.map_at(self.nodes).jacobians) @ self.fits.shapes


def on_axes(nodes: np.ndarray, costs: Callable[[np.ndarray], float]) -> np.ndarray:
    """The nodes in the basis of the lowest cost, which is a function of the (2, 2) map from the old to the new.

    Seen from far aside, a grid's diagonal is shorter than one of its axes.
    """
    return nodes @ min(_BASES, key=costs).T


def trusted(layer: Layer, fewest: int = FEWEST_NODES) -> Layer | None:
    """Without the markers that are unlike their neighbours. None if that leaves no regular grid of the `fewest`."""
    kept = np.isfinite(layer.fits.misfits)
    for _ in range(3):
        if kept.sum() < fewest:
            return None
        others = layer.subset(kept)
        typical = _typical_residual(others)
        expected = others.map_at(layer.nodes, leave_out=True)
        kept = _resemble(layer.fits, others.fits, expected, typical)
        kept &= neighbour_counts(layer.nodes, layer.nodes[kept]) >= 2
    return _without_reflections(layer.subset(kept)) if kept.sum() >= fewest and typical < _IRREGULAR else None


def completed(layer: Layer, fitters: list[Callable[[Layer, LocalMap, np.ndarray], Fits]]) -> Layer:
    """With the markers that any of the `fitters` finds where the grid has holes, or ends.

    A fitter is given the layer, its map at some (m, 2) nodes, and those nodes.
    """
    typical = _typical_residual(layer)
    tried = np.empty(0, int)
    for _ in range(_ROUNDS):
        places = rim_of(layer.nodes)
        places = places[(neighbour_counts(places, layer.nodes) >= 2) & ~np.isin(keys_of(places), tried)]
        tried = np.r_[tried, keys_of(places)]
        for fitter in fitters:
            if len(places):
                expected = layer.map_at(places)
                fits = fitter(layer, expected, places)
                found = _resemble(fits, layer.fits, expected, typical)
                layer = Layer(np.r_[layer.nodes, places[found]], layer.fits.joined(fits.subset(found)))
                places = places[~found]
    return layer


def _without_reflections(layer: Layer) -> Layer:
    """A table or a water surface mirrors the plate, and its rows may nearly continue the plate's own.

    A part beyond a gap is kept only if one smooth map fits both sides as well as it fits the larger one.
    """
    corner = layer.nodes - layer.nodes.min(axis=0)
    occupied = np.zeros(corner.max(axis=0) + 1, bool)
    occupied[tuple(corner.T)] = True
    parts = ndimage.label(occupied, np.ones((3, 3)))[0][tuple(corner.T)]
    largest, *others = np.argsort(-np.bincount(parts), kind="stable")[: parts.max()]
    kept = parts == largest
    for part in others:
        main = layer.subset(kept)
        own = layer.subset(parts == part)
        seam = np.unique(main.map_at(own.nodes).nearest)
        alone = _cubic_residuals(main)[seam]
        together = _cubic_residuals(Layer(np.r_[main.nodes, own.nodes], main.fits.joined(own.fits)))
        worst = max(np.mean(together[seam]), np.mean(together[len(main.nodes) :]) / _WORST_SEAM)
        if len(own.nodes) >= _LEAST_PART * len(main.nodes) and worst < _WORST_SEAM * np.mean(alone) + _FREE_MISFIT:
            kept |= parts == part
    return layer.subset(kept) if kept.sum() >= FEWEST_NODES else layer


def _cubic_residuals(layer: Layer) -> np.ndarray:
    """(n,) in pixels, from the least-squares cubic over a linear denominator."""
    places = (layer.nodes - layer.nodes.mean(axis=0)) / np.ptp(layer.nodes)
    pixels = layer.fits.pixels - layer.fits.pixels.mean(axis=0)
    flat = np.c_[places, np.zeros(len(places))]
    depths = flat @ fit_pinhole(flat, pixels).matrix[2, :3] + 1
    terms = monomials(flat, exponents_of("1 X Y XX XY YY XXX XXY XYY YYY")) / depths[:, None]
    return np.linalg.norm(terms @ np.linalg.lstsq(terms, pixels, rcond=None)[0] - pixels, axis=1)


def _typical_residual(layer: Layer) -> float:
    return float(np.median(layer.map_at(layer.nodes, leave_out=True).residuals(layer.fits.pixels)))


def _resemble(fits: Fits, others: Fits, expected: LocalMap, typical_residual: float) -> np.ndarray:
    def usual(values: np.ndarray) -> np.ndarray:
        return np.median(values[expected.nearest[:, :8]], axis=1)

    gains = fits.contrasts / usual(others.contrasts)
    worst = _WORST_MISFIT * usual(others.misfits) * np.maximum(gains, 1) + _FREE_MISFIT * np.abs(fits.contrasts)
    return (
        (gains > _LEAST_CONTRAST)
        & (gains < 1 / _LEAST_CONTRAST)
        & (fits.misfits < worst)
        & (fits.errors < 2 * _WORST_MISFIT * usual(others.errors) + _FREE_MISFIT)
        & (expected.residuals(fits.pixels) < np.clip(_WORST_RESIDUAL * typical_residual, *_RESIDUALS))
    )
