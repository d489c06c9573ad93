"""Regular grids among candidates: a block of 3 x 3 is found first, and grows for as long as it predicts others."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import spatial

from jointpiv.targets.finding.scale_space import Candidates

Measured = TypeVar("Measured")
Group = tuple[Candidates, list[np.ndarray]]

FEWEST_NODES = 12  # of the smallest boards in use; a smaller grid also arises by chance
BLOCK = np.indices((3, 3)).reshape(2, -1).T - 1
_NEIGHBOURS = 16  # nodes of a local homography: twice its unknowns, and too few to feel a lens's distortion
_TIERS = (40, 160, 640, 2560, 10240, 40960)  # of the strongest candidates; one of them holds a plate and little else
_SEEDS = 250  # that are tried in a tier
_BLOCKS = 3  # that are kept of a tier; more than one, as the most regular may lie in a reflection
_MOST_GROWTHS = 60  # in one image; the plate's blocks are among the strongest
_BETTER = 1.02  # so that the same grid is not measured again at another scale
_AROUND = 18  # candidates around a seed: enough to reach both axes, also past a second level's dots
# Of a spacing. Strong perspective changes that by 8 % from marker to marker; the lower ones tell two levels apart.
_BLOCK_TOLERANCES = (0.04, 0.08, 0.16)
_TOLERANCES = (0.05, 0.2)  # of a spacing: the least and the most that a new node may lie from its prediction
_WIDEST_GAP = 4  # nodes: a rod or a cable across the plate
_UNLIKE_SCALE = 1.8  # between neighbours
_UNLIKE_STRENGTH = 2.5  # between neighbours; most reflections of a plate are fainter than that


class LocalMap(NamedTuple):
    """Around each of m places of a plate: pixel = pixels + jacobians @ d / (1 + perspectives . d), for a step d.

    The shapes are (m, 2), (m, 2, 2) and (m, 2). `nearest` (m, k) are the nodes that each was fitted to.
    """

    pixels: np.ndarray
    jacobians: np.ndarray
    perspectives: np.ndarray
    nearest: np.ndarray

    def steps_to(self, pixels: np.ndarray) -> np.ndarray:
        """From each place to its (m, ..., 2) pixels, in spacings."""
        offsets = pixels.reshape(len(pixels), -1, 2) - self.pixels[:, None]
        return (offsets @ inverses(self.jacobians).swapaxes(1, 2)).reshape(pixels.shape)

    def residuals(self, pixels: np.ndarray) -> np.ndarray:
        """The lengths of those steps."""
        return np.linalg.norm(self.steps_to(pixels), axis=-1) if len(pixels) else np.empty(pixels.shape[:-1])

    @property
    def spacings(self) -> np.ndarray:
        """(m,) in pixels, in the direction in which the plate is foreshortened most."""
        return np.linalg.svd(self.jacobians, compute_uv=False)[:, 1]


class Lattice(NamedTuple):
    """(n, 2) whole-numbered `nodes`, and the (n,) `members` among the candidates that lie on them."""

    nodes: np.ndarray
    members: np.ndarray


def local_map(nodes: np.ndarray, pixels: np.ndarray, places: np.ndarray, leave_out: bool = False) -> LocalMap:
    """At (m, 2) places, by the nearest of (n, 2) nodes and their pixels; with `leave_out`, but for the very nearest."""
    ranks = range(1 + leave_out, min(_NEIGHBOURS + leave_out, len(nodes)) + 1)
    distances, nearest = spatial.KDTree(nodes).query(places, ranks)
    steps = nodes[nearest] - places[:, None]
    centres = pixels[nearest].mean(axis=1)
    offsets = pixels[nearest] - centres[:, None]
    sizes = np.sqrt(np.square(offsets).mean(axis=(1, 2))) + 1e-9
    offsets /= sizes[:, None, None]
    rows = np.zeros((*offsets.shape, 8))
    rows[:, :, 0, :3] = np.concatenate([steps, np.ones((*nearest.shape, 1))], axis=2)
    rows[:, :, 1, 3:6] = rows[:, :, 0, :3]
    rows[..., 6:] = -offsets[..., None] * steps[:, :, None]
    rows = rows.reshape(len(places), 2 * len(ranks), 8)
    weighted = rows.swapaxes(1, 2) * (1 / (1 + distances**2)).repeat(2, axis=1)[:, None]
    right_side = weighted @ offsets.reshape(len(places), 2 * len(ranks), 1)
    solution = np.linalg.solve(weighted @ rows + 1e-7 * np.eye(8), right_side)[..., 0]
    affine = solution[:, :6].reshape(-1, 2, 3) * sizes[:, None, None]
    jacobians = affine[..., :2] - affine[..., 2:] * solution[:, None, 6:]
    return LocalMap(centres + affine[..., 2], jacobians, solution[:, 6:], nearest)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert (n, 2, 2) matrices. The inverses of singular ones are huge."""
    a, b, c, d = matrices.reshape(-1, 4).T
    determinants = a * d - b * c
    return (np.c_[d, -b, -c, a] / np.where(determinants, determinants, 1e-30)[:, None]).reshape(-1, 2, 2)


def keys_of(nodes: np.ndarray) -> np.ndarray:
    """One whole number for each of (..., 2) nodes, to sort and find them by."""
    return nodes[..., 0] * 2**24 + nodes[..., 1]


def rim_of(nodes: np.ndarray, reach: int = 1) -> np.ndarray:
    """(m, 2) the nodes that are not among (n, 2), but within `reach` of one."""
    steps = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    around = (nodes[:, None] + steps).reshape(-1, 2)
    keys, first = np.unique(keys_of(around), return_index=True)
    return around[first[~np.isin(keys, keys_of(nodes))]]


def neighbour_counts(places: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """(m,) how many of the eight nodes around each of (m, 2) places are among (n, 2)."""
    return np.isin(keys_of(places[:, None] + BLOCK[BLOCK.any(axis=1)]), keys_of(nodes)).sum(axis=1)


def best_lattice(groups: list[Group], measure: Callable[[Lattice, Candidates], Measured | None]) -> Measured | None:
    """What `measure` makes of the grid with the highest strength * sqrt(nodes), among those that it accepts.

    Each group has some candidates, and the bands among them that are of about one size.
    """
    trees = [spatial.KDTree(candidates.pixels) for candidates, _ in groups]
    blocks = [
        (abs(float(np.median(candidates.strengths[block]))), n, block)
        for n, (candidates, bands) in enumerate(groups)
        for band in bands
        for block in _blocks_in(candidates, band)
    ]
    best = None
    merit = 0.0
    tried: list[tuple[int, Lattice, bool]] = []
    for strength, n, block in sorted(blocks, key=lambda each: -each[0]):
        if len(tried) >= _MOST_GROWTHS or (best and strength < best[0] / _UNLIKE_STRENGTH):
            break
        if not any(group == n and _covers(lattice, block, refused) for group, lattice, refused in tried):
            candidates = groups[n][0]
            lattice = grown(Lattice(BLOCK, block), candidates, trees[n])
            usual = abs(float(np.median(candidates.strengths[lattice.members])))
            own = usual * np.sqrt(len(lattice.nodes))
            better = own > _BETTER * merit
            found = measure(lattice, candidates) if better and len(lattice.nodes) >= FEWEST_NODES else None
            tried.append((n, lattice, better and found is None))
            if found:
                best = usual, found
                merit = own
    return best[1] if best else None


def _covers(lattice: Lattice, block: np.ndarray, refused: bool) -> bool:
    """Whether a block would only grow into this grid again. A part of one that was refused may be a level of it."""
    holds = lattice.members == block[:, None]
    if not holds.any(axis=1).all():
        return False
    nodes = lattice.nodes[holds.argmax(axis=1)]
    return not refused or round(abs(np.linalg.det(nodes[[1, 3]] - nodes[0]))) == 1


def grown(lattice: Lattice, candidates: Candidates, tree: spatial.KDTree) -> Lattice:
    """With all candidates that continue it. `tree` holds their pixels."""
    nodes, members = lattice
    fitted = local_map(nodes, candidates.pixels[members], nodes, leave_out=True)
    residuals = fitted.residuals(candidates.pixels[members])
    newest = nodes
    reach = 1
    while reach <= _WIDEST_GAP and np.median(residuals) < _TOLERANCES[1] / 2:  # or else it is wandering through noise
        places = rim_of(newest if reach == 1 else nodes, reach)
        places = places[~np.isin(keys_of(places), keys_of(nodes))]
        tolerance = np.clip(6 * np.median(residuals), *_TOLERANCES) if reach == 1 else _TOLERANCES[0]
        chosen, distances = _nearest_alike(Lattice(nodes, members), places, candidates, tree)
        accepted = (distances < tolerance) & ~np.isin(chosen, members)
        accepted &= np.isin(np.arange(len(places)), np.unique(np.where(accepted, chosen, -1), return_index=True)[1])
        if reach > 1:  # one marker beyond a gap may be chance
            accepted &= neighbour_counts(places, places[accepted]) >= 2
        newest = places[accepted]
        nodes = np.r_[nodes, newest]
        members = np.r_[members, chosen[accepted]]
        residuals = np.r_[residuals, distances[accepted]]
        reach = 1 if len(newest) else 2 * reach if len(nodes) >= FEWEST_NODES else _WIDEST_GAP + 1
    return Lattice(nodes, members)


def are_alike(candidates: Candidates, which: np.ndarray, models: np.ndarray) -> np.ndarray:
    """(m, j) whether candidates resemble, in size and strength, the median of each row of (m, k) others."""

    def within(values: np.ndarray, factor: float) -> np.ndarray:
        ratios = values[which] / np.median(values[models], axis=1, keepdims=True)
        return (ratios < factor) & (ratios > 1 / factor)

    return within(candidates.scales, _UNLIKE_SCALE) & within(candidates.strengths, _UNLIKE_STRENGTH)


def _nearest_alike(
    lattice: Lattice, places: np.ndarray, candidates: Candidates, tree: spatial.KDTree
) -> tuple[np.ndarray, np.ndarray]:
    """For each of (m, 2) places, the best candidate and its distance in spacings."""
    expected = local_map(lattice.nodes, candidates.pixels[lattice.members], places)
    near = tree.query(np.nan_to_num(expected.pixels), 6)[1]
    distances = expected.residuals(candidates.pixels[near])
    distances[~are_alike(candidates, near, lattice.members[expected.nearest[:, :5]])] = np.inf
    rows = np.arange(len(places))
    return near[rows, distances.argmin(axis=1)], distances.min(axis=1)


def _blocks_in(candidates: Candidates, band: np.ndarray) -> Iterator[np.ndarray]:
    """The (9,) candidates of some blocks of 3 x 3, from each tier of a band."""
    strongest = band[np.argsort(-np.abs(candidates.strengths[band]), kind="stable")]
    for tier in _TIERS[: 1 + np.searchsorted(_TIERS, len(band))] if len(band) >= FEWEST_NODES else ():
        yield from _blocks(candidates, strongest[:tier])


def _blocks(candidates: Candidates, tier: np.ndarray) -> Iterator[np.ndarray]:
    """The most regular blocks within a tier, whose axes are the shortest steps that go both ways from a seed."""
    pixels = candidates.pixels[tier]
    tree = spatial.KDTree(pixels)
    seeds = np.arange(0, len(tier), 1 + len(tier) // _SEEDS)
    lengths, near = tree.query(pixels[seeds], range(2, min(_AROUND + 1, len(tier)) + 1))
    steps = (pixels[near] - pixels[seeds, None]) @ [1, 1j]
    usable = are_alike(candidates, tier[near], tier[seeds, None]) & (lengths > 2 * candidates.scales[tier[seeds], None])
    sums = np.where(usable[:, None], np.abs(steps[:, :, None] + steps[:, None]), np.inf)
    steps = (steps - np.take_along_axis(steps, sums.argmin(axis=2), axis=1)) / 2
    lopsided = np.where(usable, sums.min(axis=2) / np.maximum(lengths, 1e-9), np.inf)
    for tolerance in _BLOCK_TOLERANCES:
        even = lopsided < tolerance
        first = np.take_along_axis(steps, even.argmax(axis=1)[:, None], axis=1)
        even &= np.abs((steps * first.conj()).imag) > 0.5 * np.abs(steps * first)
        rows = np.flatnonzero(even.any(axis=1))
        axes = np.c_[first[rows], steps[rows, even[rows].argmax(axis=1)]]
        expected = axes @ BLOCK.T
        residuals, blocks = tree.query(pixels[seeds[rows], None] + np.stack([expected.real, expected.imag], axis=2))
        worst = residuals.max(axis=1) / np.abs(axes).mean(axis=1)
        whole = (worst < 1.5 * tolerance) & np.diff(np.sort(blocks, axis=1), axis=1).all(axis=1)
        if whole.any():
            whole &= are_alike(candidates, tier[blocks], tier[blocks]).all(axis=1)
            yield from tier[blocks[whole][np.argsort(worst[whole], kind="stable")[:_BLOCKS]]]
