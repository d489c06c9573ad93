"""What makes places on a plate unlike the others: larger dots, rings, missing dots, a square, a triangle, or codes.

No kind of mark is known beforehand. A mark is the difference between a small, straightened patch of the photograph
and the usual one, and photographs are matched by those differences.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import spatial

from jointpiv.targets.finding.dots import radius_of
from jointpiv.targets.finding.lattice import LocalMap, are_alike, keys_of, neighbour_counts, rim_of
from jointpiv.targets.finding.layer import Layer
from jointpiv.targets.finding.scale_space import Candidates, blurred, sampled

_SIDE = 32  # samples of a patch: three across the smallest dots in use, and three for each bit of a code
_REACH = 0.42  # of a spacing, to each side; further out a patch would meet its neighbours
OFFSETS = (np.indices((_SIDE, _SIDE)).reshape(2, -1).T * 2 / (_SIDE - 1) - 1) * _REACH
_WINDOW = 3.0  # radii of a usual dot, which hold the largest marks
_WINDOW_BETWEEN = 1.7  # the same where another level's dots may come near
_FRAME_REACH = 0.6  # of a spacing, to each side: a frame around a dot may follow its cell's edge
_FRAME_FLOOR = 0.05  # of the dots' contrast; uneven light leaves less, and a thin line has more
_GAINS = (0.6, 1.4)  # of a usual dot, beside its neighbours; a blurred dot that is brighter still is a larger one
_LEAST_STRENGTH = 0.12  # of a usual patch; a ring with a hole of a fifth of its width has about this
_ABOVE_NOISE = 3.0  # times the median strength
_FULL_STRENGTH = 0.25  # from which on a mark counts fully; fainter ones may be stains
_LIKENESS = 0.75  # of a dot, which is taken off a mark between the dots, so that mostly its outline counts
_OFF_SITE = 0.07  # of a spacing; a triangle's centroid is a sixth of its height off its middle
_OFF_CENTRE = (0.35, 0.6)  # of its radius: up to the first a mark is printed, and from the second on it is a stain
_CLEAN = (0.1, 0.25)  # of the contrast: how far the plate around a mark is off the usual, if clean and if in glare
_RING = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3) if 2 in (abs(x), abs(y))]) / 4  # a cell's edge
_MOST_MARKS = 400  # of a photograph; a few dozen codes already tell its place


class Marks(NamedTuple):
    """The (m, 2) `sites` of a photograph's marks in half spacings, and the (p, 2) that are `plain`ly unmarked.

    `patches` (m, samples) are of unit length, at the `OFFSETS`. `strengths` (m,) are shares of a usual patch.
    """

    sites: np.ndarray
    patches: np.ndarray
    strengths: np.ndarray
    plain: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """(m,) up to 1."""
        return np.minimum(self.strengths / _FULL_STRENGTH, 1)


def marks_among_dots(image: np.ndarray, levels: list[Layer], blobs: Candidates) -> Marks:
    """Find the marks at the nodes of one or two levels, and between the nodes."""
    radius = radius_of(levels[0])
    smooth = _smoothed(image, levels[0], radius)
    reach = min(radius * (_WINDOW, _WINDOW_BETWEEN)[len(levels) - 1], 1.2 * _REACH)
    window = np.linalg.norm(OFFSETS, axis=1) < reach
    parts = []
    usual_dots = []
    for level, layer in enumerate(levels):
        holes = rim_of(layer.nodes)
        nodes = np.r_[layer.nodes, holes[neighbour_counts(holes, layer.nodes) >= 7]]
        around = layer.map_at(nodes)
        pixels = np.r_[layer.fits.pixels, around.pixels[len(layer.nodes) :]]
        patches = _patches(smooth, layer, pixels, nodes, window)
        usual = np.median(patches[around.nearest[:, 1:8]], axis=1)
        sizes = np.square(usual).sum(axis=1, keepdims=True)
        differences = patches - usual * np.clip((patches * usual).sum(axis=1, keepdims=True) / sizes, *_GAINS)
        ring = _RING * (_WINDOW_BETWEEN * radius / np.linalg.norm(_RING, axis=1, keepdims=True) if levels[1:] else 1)
        blemishes = _blemishes(smooth, layer, pixels, around, ring)
        frames = _frames(smooth, layer, pixels, around, reach) * (len(levels) == 1) / np.sqrt(sizes)
        parts.append((2 * nodes + level, differences / np.sqrt(sizes), frames, blemishes))
        usual_dots.append(np.median(usual[:: 1 + len(usual) // 100], axis=0))
    sites, differences, frames, blemishes = map(np.concatenate, zip(*parts, strict=True))
    least = max(_LEAST_STRENGTH, _ABOVE_NOISE * float(np.median(np.linalg.norm(differences, axis=1))))
    gaps, pixels = _between_nodes(levels, blobs)
    patches = _patches(smooth, levels[0], pixels, gaps / 2, window)
    patches /= np.quantile(patches, 0.98, axis=1, keepdims=True).clip(0.1) / np.quantile(usual_dots[0], 0.98)
    others = (patches - _LIKENESS * usual_dots[0]) / np.linalg.norm(usual_dots[0]) / (1 - _LIKENESS)
    padded = np.zeros((len(sites) + len(gaps), len(OFFSETS)), np.float32)
    padded[:, window] = np.r_[differences, others]
    strengths = np.linalg.norm(frames, axis=1)
    framed = np.flatnonzero(strengths > max(_FULL_STRENGTH, _ABOVE_NOISE * float(np.quantile(strengths, 0.9))))
    padded[framed] += frames[framed]
    blemishes[framed] = 0  # the frame itself may lie on that ring
    energies = np.square(padded) + 1e-12
    spreads = np.sqrt(energies.sum(axis=1) * (energies @ np.square(OFFSETS).sum(axis=1)))
    trust = np.interp(np.linalg.norm(energies @ OFFSETS, axis=1) / spreads, _OFF_CENTRE, (1, 0.1))
    trust[: len(sites)] *= np.interp(blemishes - 2 * np.median(blemishes), _CLEAN, (1, 0))
    return _marks(np.r_[sites, gaps], padded, least, trust)


def marks_in_squares(image: np.ndarray, layer: Layer) -> Marks:
    """Find the marks in a checkerboard's squares, its outer ones included."""
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    cells = np.unique((layer.nodes[:, None] - corners).reshape(-1, 2), axis=0)
    known = np.isin(keys_of(cells[:, None] + corners), keys_of(layer.nodes)).sum(axis=1)
    around = layer.map_at(cells + 0.5)
    places = around.pixels[:, None] + OFFSETS @ around.jacobians.swapaxes(1, 2)
    seen = ((places >= 0) & (places < image.shape[::-1])).all(axis=(1, 2))
    contrasts = np.median(np.abs(layer.fits.contrasts[around.nearest[:, :4]]), axis=1, keepdims=True)
    patches = sampled(_smoothed(image, layer, 0), places) / contrasts
    terms = np.c_[np.ones(len(OFFSETS)), OFFSETS]
    patches -= patches @ np.linalg.pinv(terms).T @ terms.T
    for dark in (0, 1):
        own = cells.sum(axis=1) % 2 == dark
        usual = np.median(patches[own & seen] if (own & seen).any() else patches[own], axis=0).reshape(_SIDE, _SIDE)
        turns = np.mean([np.rot90(usual, n) for n in range(4)], axis=0)
        patches[own] -= (turns + turns.T).ravel() / 2  # what all codes share is symmetric
    differences = 2 * patches / np.sqrt(len(OFFSETS))
    strengths = np.linalg.norm(differences, axis=1)
    least = max(_LEAST_STRENGTH, _ABOVE_NOISE * float(np.quantile(strengths, 0.25)))
    if np.mean(strengths[known == 4] > least) < 0.25:  # without codes, an outer square shows only how it was cut
        seen &= known == 4
    return _marks(2 * cells[seen] + 1, differences[seen].astype(np.float32), least, np.ones(seen.sum()))


def _smoothed(image: np.ndarray, layer: Layer, radius: float) -> np.ndarray:
    """Smooth the image, so that patches do not alias, and sharp and soft photographs look alike."""
    spacing = np.median(np.sqrt(np.abs(np.linalg.det(layer.map_at(layer.nodes).jacobians))))
    return blurred(image, max(spacing * max(_REACH / _SIDE * 1.5, 0.1 * radius), 0.5))


def _patches(image: np.ndarray, layer: Layer, pixels: np.ndarray, nodes: np.ndarray, window: np.ndarray) -> np.ndarray:
    """(n, samples) around (n, 2) pixels near some nodes, as shares of the dots' contrast, with the rim at 0."""
    around = layer.map_at(nodes)
    offsets = OFFSETS[window]
    values = sampled(image, pixels[:, None] + offsets @ around.jacobians.swapaxes(1, 2))
    distances = np.linalg.norm(offsets, axis=1)
    rim = distances >= np.quantile(distances, 0.7)
    terms = np.c_[np.ones(len(offsets)), offsets]
    values -= (values[:, rim] @ np.linalg.pinv(terms[rim]).T)[:, 1:] @ offsets.T
    values -= np.median(values[:, rim], axis=1, keepdims=True)
    return values / np.median(layer.fits.contrasts[around.nearest[:, :7]], axis=1, keepdims=True)


def _frames(image: np.ndarray, layer: Layer, pixels: np.ndarray, around: LocalMap, inner: float) -> np.ndarray:
    """(n, samples) the ink that surrounds each pixel on all sides, from `inner` spacings to beyond its cell's edge.

    So a thin square or ring around a dot counts, and a stain or a scratch does not. It is a share of the contrast.
    """
    offsets = OFFSETS * _FRAME_REACH / _REACH
    values = sampled(image, pixels[:, None] + offsets @ around.jacobians.swapaxes(1, 2))
    values = (values - np.median(values, axis=1, keepdims=True)) / np.median(
        layer.fits.contrasts[around.nearest[:, :7]], axis=1, keepdims=True
    )
    squares = (values - np.median(values[:: 1 + len(values) // 100], axis=0)).reshape(-1, _SIDE, _SIDE)
    common = np.min([np.rot90(squares, turn, (1, 2)) for turn in range(4)], axis=0).reshape(len(values), -1)
    return np.maximum(common - _FRAME_FLOOR, 0) * (np.linalg.norm(offsets, axis=1) >= inner)


def _blemishes(image: np.ndarray, layer: Layer, pixels: np.ndarray, around: LocalMap, ring: np.ndarray) -> np.ndarray:
    """(n,) how far the plate on a ring around each pixel is off its neighbours', as a share of the dots' contrast."""
    values = sampled(image, pixels[:, None] + ring @ around.jacobians.swapaxes(1, 2))
    usual = np.median(values[around.nearest], axis=1)
    return np.abs(values - usual).max(axis=1) / np.median(np.abs(layer.fits.contrasts[around.nearest]), axis=1)


def _between_nodes(levels: list[Layer], blobs: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """The (m, 2) sites, and the pixels, of blobs like the dots that lie midway between two dots of a level."""
    blobs = blobs.subset(blobs.strengths * np.median(levels[0].fits.contrasts) > 0)
    dots = np.concatenate([layer.fits.pixels for layer in levels])
    tree = spatial.KDTree(blobs.pixels)
    members = tree.query(dots, min(4, len(blobs.pixels)))[1]
    members = members[np.arange(len(dots)), np.abs(blobs.strengths[members]).argmax(axis=1)]
    dot_tree = spatial.KDTree(dots)
    found = {}
    for level, layer in enumerate(levels):
        steps = np.array([[1, 0], [0, 1], [1, 1]][: 4 - len(levels)])
        sites = (2 * layer.nodes[:, None] + steps)[np.isin(keys_of(layer.nodes[:, None] + steps), keys_of(layer.nodes))]
        around = layer.map_at(sites / 2)
        near = tree.query(around.pixels, min(6, len(blobs.pixels)))[1]
        residuals = around.residuals(blobs.pixels[near])
        residuals[~are_alike(blobs, near, members[dot_tree.query(around.pixels, 5)[1]])] = np.inf
        residuals[dot_tree.query(blobs.pixels[near])[0] < 2 * blobs.scales[near]] = np.inf
        for n in np.flatnonzero(residuals.min(axis=1) < _OFF_SITE):
            found[tuple(sites[n] + level)] = blobs.pixels[near[n, residuals[n].argmin()]]
    return np.array(list(found), int).reshape(-1, 2), np.array(list(found.values())).reshape(-1, 2)


def _marks(sites: np.ndarray, differences: np.ndarray, least: float, trust: np.ndarray) -> Marks:
    """The sites whose differences exceed the `least` length. A `trust` (n,) below 1 scales their weights."""
    lengths = np.linalg.norm(differences, axis=1)
    strengths = np.where(trust < 1, trust * np.minimum(lengths, _FULL_STRENGTH), lengths) * (lengths > least)
    marked = np.argsort(-strengths, kind="stable")[: min(np.sum(strengths > _LEAST_STRENGTH / 2), _MOST_MARKS)]
    plain = sites[lengths < 0.7 * least]
    return Marks(sites[marked], differences[marked] / lengths[marked, None], strengths[marked], plain)
