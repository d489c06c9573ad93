"""Grids of bright or dark dots, on one level or on two."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import spatial

from jointpiv.targets.finding.lattice import FEWEST_NODES, Lattice, LocalMap, are_alike, best_lattice, grown, local_map
from jointpiv.targets.finding.layer import Layer, completed, on_axes, trusted
from jointpiv.targets.finding.marker_fit import Fits, fit_dots
from jointpiv.targets.finding.scale_space import Candidates, sampled

_BAND = 1.7  # a band of sizes reaches so far to each side of its middle, so that those an octave apart overlap
_ROOM = 0.55  # of the distance to the next dot; a window may pass the middle, as only pixels near the edge are used
_LARGER = 2.0  # radii, of the dots that mark an origin
_MOST_BRIDGED = 0.3  # of the contrast, midway between dots; a checker's squares, which touch there, have a half
_LEAST_ZIGZAG = 0.005  # of a spacing; printers place dots better, and less does not disturb the growth of a grid
_FEWEST_BETWEEN = 7  # dots of a second level, which the first vouches for; a homography and a check need so many
_RESOLVED = 4.0  # pixels; a dot of a smaller radius is rounded by blur and blooming
_BETWEEN = (0.08, 0.92)  # where in a cell a second level's dot may appear, from any angle at which it is seen


def find_dots(image: np.ndarray, blobs: Candidates) -> list[Layer]:
    """The grid of dots in an image, and a second if another lies between them. None if there is no grid."""

    def measure(lattice: Lattice, own: Candidates) -> tuple[Layer, Lattice, Candidates] | None:
        layer = _measured(image, lattice, own)
        return (layer, lattice, own) if layer and _stand_apart(image, layer) else None

    signs = [blobs.subset(sign * blobs.strengths > 0) for sign in (1, -1)]
    found = best_lattice([(sign, _bands(sign)) for sign in signs], measure)
    return list(filter(None, (found[0], _between(image, *found)))) if found else []


def as_two_levels(layer: Layer) -> list[Layer]:
    """Seen from the front, a plate's two levels make one diagonal grid. The second's nodes lie half a step further."""
    turned = layer.nodes @ np.array([[1, -1], [1, 1]])
    return [Layer(turned // 2, layer.fits).subset(turned[:, 0] % 2 == level) for level in (0, 1)]


def radius_of(layer: Layer) -> float:
    """The usual radius of its dots, in spacings."""
    return float(np.median(np.sqrt(np.abs(np.linalg.det(layer.shapes_on_plate)))))


def ovalness_of(layer: Layer) -> float:
    """The dots' long axis over their short one, if the grid's cells are squares. It is 1 for dots too small to tell."""
    if np.median(np.linalg.svd(layer.fits.shapes, compute_uv=False)[:, 1]) < _RESOLVED:
        return 1.0
    lengths = np.linalg.svd(layer.shapes_on_plate, compute_uv=False)
    return float(np.median(lengths[:, 0] / lengths[:, 1]))


def centres_of(layer: Layer) -> np.ndarray:
    """(n, 2) the pixels of the dots' centres. Perspective moves an ellipse's own by -r^2 jacobians @ perspective."""
    around = layer.map_at(layer.nodes)
    squares = np.abs(np.linalg.det(layer.shapes_on_plate))
    return layer.fits.pixels + squares[:, None] * np.einsum("nij,nj->ni", around.jacobians, around.perspectives)


def _bands(blobs: Candidates) -> list[np.ndarray]:
    return [np.flatnonzero(np.abs(np.log(blobs.scales / middle)) < np.log(_BAND)) for middle in 1.5 * 2 ** np.arange(8)]


def _measured(image: np.ndarray, lattice: Lattice, blobs: Candidates, fewest: int = FEWEST_NODES) -> Layer | None:
    own = blobs.subset(lattice.members)
    jacobians = local_map(lattice.nodes, own.pixels, lattice.nodes).jacobians
    sizes = np.sqrt(np.abs(np.linalg.det(jacobians)))
    circles = np.sqrt(2) * own.scales[:, None, None] * np.eye(2)
    rooms = np.maximum(_ROOM * sizes, 1.2 * circles[:, 0, 0])
    layer = trusted(Layer(lattice.nodes, fit_dots(image, own.pixels, circles, rooms)), fewest)
    if layer is None:
        return None
    shapes = layer.shapes_on_plate
    spreads = np.median(shapes @ shapes.swapaxes(1, 2), axis=0)
    layer = layer._replace(nodes=on_axes(layer.nodes, lambda basis: np.trace(basis @ spreads @ basis.T)))
    layer = _one_level(layer)
    return layer and completed(layer, [partial(_like_neighbours, image, size) for size in (1, _LARGER)])


def _one_level(layer: Layer) -> Layer | None:
    """The larger level, if every second dot is shifted: the grid is then two levels, seen from nearly the front.

    None if every second row is, as it is then a part of each level.
    """
    steps = layer.map_at(layer.nodes, leave_out=True).steps_to(layer.fits.pixels)
    signs = 1 - 2 * (layer.nodes @ [[1, 1, 0], [1, 0, 1]] % 2)
    zigzags = np.linalg.norm(np.median(steps[:, None] * signs[..., None], axis=0), axis=1)
    if zigzags.max() < max(_LEAST_ZIGZAG, 0.8 * np.median(np.linalg.norm(steps, axis=1))):
        return layer
    return None if zigzags.argmax() else trusted(max(as_two_levels(layer), key=lambda each: len(each.nodes)))


def _like_neighbours(image: np.ndarray, size: float, layer: Layer, expected: LocalMap, _: np.ndarray) -> Fits:
    shapes = size * np.median(layer.fits.shapes[expected.nearest[:, :5]], axis=1)
    fits = fit_dots(image, expected.pixels, shapes, _ROOM * np.sqrt(np.abs(np.linalg.det(expected.jacobians))))
    stretches = np.linalg.svd(np.linalg.pinv(shapes) @ fits.shapes, compute_uv=False)
    unlike = (stretches[:, 0] > 1.3 * stretches[:, 1]) | (stretches[:, 1] < 0.4) | (stretches[:, 0] > _LARGER)
    return fits._replace(misfits=np.where(unlike, np.inf, fits.misfits))


def _stand_apart(image: np.ndarray, layer: Layer) -> bool:
    """Whether the dots are neither a checker's squares, nor the gaps between other dots."""
    jacobians = layer.map_at(layer.nodes).jacobians
    values = sampled(image, layer.fits.pixels[:, None] + jacobians.swapaxes(1, 2) / 2)
    bridges = (values - layer.fits.backgrounds[:, None]) / layer.fits.contrasts[:, None]
    return bool(np.median(bridges) < _MOST_BRIDGED and np.median(layer.fits.misfits / abs(layer.fits.contrasts)) < 0.5)


def _between(image: np.ndarray, first: Layer, lattice: Lattice, blobs: Candidates) -> Layer | None:
    """The grid of similar dots that most cells of the first hold, if they do. Each has its cell's lowest node."""
    tree = spatial.KDTree(blobs.pixels)
    middles = first.map_at(first.nodes + 0.5)
    near = tree.query(middles.pixels, min(40, len(blobs.pixels)))[1]
    places = middles.steps_to(blobs.pixels[near]) + 0.5
    models = lattice.members[spatial.KDTree(blobs.pixels[lattice.members]).query(middles.pixels, 4)[1]]
    inside = ((places > _BETWEEN[0]) & (places < _BETWEEN[1])).all(axis=2) & are_alike(blobs, near, models)
    inside &= spatial.KDTree(first.fits.pixels).query(blobs.pixels[near])[0] > blobs.scales[near]
    filled = np.flatnonzero(inside.any(axis=1))
    if len(filled) < max(_FEWEST_BETWEEN, len(first.nodes) / 3):
        return None
    best = np.where(inside, np.abs(blobs.strengths[near]), 0).argmax(axis=1)[filled]
    places = places[filled, best]
    usual = np.linalg.norm(places - np.median(places, axis=0), axis=1) < 0.08
    if usual.sum() < _FEWEST_BETWEEN:
        return None
    second = grown(Lattice(first.nodes[filled[usual]], near[filled, best][usual]), blobs, tree)
    return _measured(image, second, blobs, _FEWEST_BETWEEN)
