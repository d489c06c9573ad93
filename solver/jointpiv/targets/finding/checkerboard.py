"""The inner corners of a checkerboard, whose squares may hold codes or other marks."""

from __future__ import annotations

from functools import partial

import numpy as np

from jointpiv.targets.finding.lattice import Lattice, LocalMap, best_lattice, local_map
from jointpiv.targets.finding.layer import Layer, completed, on_axes, trusted
from jointpiv.targets.finding.marker_fit import Fits, fit_corners
from jointpiv.targets.finding.scale_space import Candidates, find_saddles, sampled

_ROOM = 0.25  # of a square: it reaches a ChArUco code's black border, which is symmetric, but not its bits
_QUADRANTS = np.array([[6, 3], [4, 4], [3, 6], [6, -3], [4, -4], [3, -6]]) / 9  # three places in each of two
_LEAST_ROOM = 3.5  # pixels, so that a window has three times as many as the fit has unknowns
_MOST_BLUR = 0.14  # of a square; the saddles between dots are as wide as the gaps
_MOST_MISFIT = 0.3  # of the contrast; ChArUco's borders leave up to 0.2
_MOST_LOPSIDED = 0.5  # of the contrast, between opposite squares; at the board's edge they differ by all of it
_MOST_TURN = 0.25  # radians between a corner's edges and the grid's lines


def find_corners(image: np.ndarray) -> Layer | None:
    """The board's corners. The square between the nodes (0, 0) and (1, 1) is dark."""
    groups = [(saddles, [np.arange(len(saddles.pixels))]) for saddles in find_saddles(image)]
    return best_lattice(groups, partial(_measured, image))


def _measured(image: np.ndarray, lattice: Lattice, saddles: Candidates) -> Layer | None:
    pixels = saddles.pixels[lattice.members]
    jacobians = local_map(lattice.nodes, pixels, lattice.nodes).jacobians

    def disagreement(basis: np.ndarray) -> float:
        """Only on the board's own axes do dark and light quadrants alternate from corner to corner."""
        values = sampled(
            image, pixels[:, None] + _ROOM * _QUADRANTS @ (jacobians @ np.linalg.inv(basis)).swapaxes(1, 2)
        )
        return -abs(_signs(lattice.nodes @ basis.T) @ values @ np.repeat([1, -1], 3))

    nodes = on_axes(lattice.nodes, disagreement)
    fits = _fitted(image, local_map(nodes, pixels, nodes)._replace(pixels=pixels), nodes)
    if np.median(fits.contrasts) > 0:  # the fit's shape is then positive in the first square, which is light
        nodes = nodes + np.array([1, 0])
        fits = fits._replace(contrasts=-fits.contrasts)
    layer = trusted(Layer(nodes, fits))
    if layer is None or 2 * len(layer.nodes) < len(nodes):
        return None
    return completed(layer, [lambda _, expected, places: _fitted(image, expected, places)])


def _signs(nodes: np.ndarray) -> np.ndarray:
    return 1 - 2 * (nodes.sum(axis=1) % 2)


def _fitted(image: np.ndarray, expected: LocalMap, nodes: np.ndarray) -> Fits:
    """With the contrasts' signs the same all over a board. A fit that is no corner along the grid has failed."""
    spacings = expected.spacings
    fits = fit_corners(image, expected.pixels, expected.jacobians, np.maximum(_ROOM * spacings, _LEAST_ROOM))
    alignments = (fits.shapes * expected.jacobians).sum(axis=1) / np.linalg.norm(expected.jacobians, axis=1)
    good = (alignments.min(axis=1) > np.cos(_MOST_TURN)) & (fits.blurs < _MOST_BLUR * spacings)
    good &= fits.misfits < _MOST_MISFIT * np.abs(fits.contrasts)
    diagonals = _ROOM * _QUADRANTS @ expected.jacobians.swapaxes(1, 2)
    lopsided = sampled(image, fits.pixels[:, None] + diagonals) - sampled(image, fits.pixels[:, None] - diagonals)
    good &= np.abs(lopsided.reshape(-1, 2, 3).mean(axis=2)).max(axis=1) < _MOST_LOPSIDED * np.abs(fits.contrasts)
    return fits._replace(contrasts=-fits.contrasts * _signs(nodes), misfits=np.where(good, fits.misfits, np.inf))
