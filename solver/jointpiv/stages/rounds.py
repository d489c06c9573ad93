"""The outer loop (the paper's figure 2): propose from the residual, minimise the energy, and prune."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.model import residual
from jointpiv.model.blobs import WIDEST
from jointpiv.model.cloud import Cloud
from jointpiv.model.misalignment import Misalignment
from jointpiv.model.scene import Scene
from jointpiv.optimize import imaging_step
from jointpiv.optimize.descent import Fit, Tie, descend
from jointpiv.progress import Progress
from jointpiv.recording import statistics
from jointpiv.search.bodies import Bodies, bodies_of
from jointpiv.search.neighbours import merged, nearest, split, unshared
from jointpiv.search.proposals import SHARE, Proposer
from jointpiv.settings import Settings
from jointpiv.stages import flow_estimate
from jointpiv.stages.flow_estimate import FlowEstimate
from jointpiv.volume import Volume

_STEPS = 16  # per round
_FLOW_STEPS, _LAST_FLOW_STEPS = 7, 32
_BOTH_EXPOSURES = 3.0  # a displacement has two positions' variance, and overlaps add to it
_LEAST_TOLERANCE = 0.015
_WIDEST_MERGE = 2.0  # voxels
_MERGE_TOLERANCE = 4.0  # residual levels
_MERGE_RADIUS = 1.3  # voxels
_BODY_RADIUS = 0.06  # particle spacings: one true particle in a thousand has a neighbour this close
_WIDEST_BODY = 8.0  # voxels
_DEAD = 0.01
_BOLD, _SPARING = (5, 0.1), (2, 0.4)  # depths per line of sight, and the least evidence in residual levels
_AMBIGUOUS_LEVEL = 0.05
_AMBIGUOUS = 0.1  # faint particles per bright one
_LOWEST_FLOOR = 0.003
_BRIGHT = 0.2  # of a typical particle: these carry the flow and teach the optics
_FAINT = 0.03
_SETTLED = 0.001  # share of the bright particles that a round may still change
_CALM = 0.02
_ALMOST_SETTLED = 0.1
_TWIN_SIGNIFICANCE = 3.0  # residual levels
_DARK = 0.2  # of the volume's particle density
_PATIENCE = 3  # rounds without gain
_LINK_REACH = 32.0  # voxels


class Rounds:
    """The solver's state. `estimate` is None for a single exposure, which has no flow."""

    def __init__(
        self, scene: Scene, cloud: Cloud, estimate: FlowEstimate | None, settings: Settings, spacing: float
    ) -> None:
        self.scene, self.cloud, self.estimate, self.settings = scene, cloud, estimate, settings
        self.misalignment = Misalignment(scene)
        self.fit: Fit | None = None
        self.energies: list[float] = []
        self.changes: list[float] = []
        self.typical, self.faint = 0.6, 0.0
        self._body_radius = min(_BODY_RADIUS * spacing, _WIDEST_BODY)
        self._tiles = residual.mean_squares(scene.images)
        self._whole = scene.images, float(self._tiles.sum(dtype=float))
        self._bright = np.empty((0, 3), np.float32)

    def run(self, progress: Progress) -> Fit:
        """Iterate until the particles settle, stop improving, or the rounds run out."""
        for number in range(self.settings.max_rounds):
            count = len(self._bright)
            progress(self._share_done(), f"round {number + 1}" + (f", {count:,} particles" if count else ""))
            self._round(number, progress)
            if self._is_done():
                break
        progress(0.9, "polishing")
        self.cloud = self._pruned(self.fit)
        fit = self._descend(self.scene, _STEPS // 2)
        self._update_flow(fit, choose=True, grid=flow_estimate.FINE, iterations=_LAST_FLOW_STEPS)
        return self._descend(self.scene, _STEPS // 2) if self.settings.tie == "rigid" else fit

    def whole_energy(self) -> float:
        """The data term with no particles, in the unit of a fit's tiles."""
        if self._whole[0] is not self.scene.images:
            self._whole = self.scene.images, float(residual.mean_squares(self.scene.images).sum(dtype=float))
        return self._whole[1]

    def bodies(self, fit: Fit) -> Bodies:
        return bodies_of(fit.cloud, self._body_radius)

    def _round(self, number: int, progress: Progress) -> None:
        blur = self._blur(number)
        scene = self.scene.blurred(blur) if blur > 1 else self.scene
        if self.fit is None:
            self.cloud = merged(self.cloud[self.cloud.intensities > 0], _MERGE_RADIUS)
        else:
            if self._blur(number - 1) > 1:
                self._descend(scene, 1)
            new = propose(scene, self.fit.data.residual, self.fit.level, number, self._ambiguous, self.estimate)
            self.cloud = self._pruned(self.fit)
            if self.changes[-1] < _CALM:
                clear = np.flatnonzero(new.intensities > SHARE * _TWIN_SIGNIFICANCE * self.fit.level)
                self.cloud, used = split(
                    self.cloud, new.starts[clear], new.intensities[clear] / SHARE, scene.optics.sigma
                )
                new = new[np.delete(np.arange(len(new)), clear[used])]
            self.cloud += merged(new, _MERGE_RADIUS)
        limits.refuse_above(len(self.cloud) / 8, limits.MOST_PARTICLES, "particles", "Solve the volume in parts.")
        self.cloud = self.cloud.in_memory_order()
        fit = self._descend(scene, _STEPS)
        afresh = not self._almost_settled
        self._take_stock(fit)
        grid = flow_estimate.MEDIUM if self._almost_settled else flow_estimate.COARSE
        self._update_flow(fit, choose=number % 2 == 0, grid=grid, iterations=_FLOW_STEPS, afresh=afresh)
        if self._almost_settled:
            self.scene = replace(self.scene, domain=_occupied(self.scene, self._bright))
        if blur == 1:
            self._learn_imaging(fit)

    @property
    def _almost_settled(self) -> bool:
        """Until then, ghosts would teach the wrong blob size, flicker and smoothness."""
        return min(self.changes, default=1.0) < _ALMOST_SETTLED

    @property
    def _ambiguous(self) -> bool:
        return (
            self.fit is None
            or self.faint > _AMBIGUOUS
            or self.fit.level > max(_AMBIGUOUS_LEVEL, 3 * self.scene.noise.mean())
        )

    def _blur(self, number: int) -> float:
        """The pyramid: from the widest blob that can be drawn down to the true one."""
        levels = self.settings.pyramid_levels
        widest = max(min(WIDEST / self.scene.optics.sigmas.max(), 1.5), 1.0)
        return widest ** (1 - number / (levels - 1)) if number < levels - 1 else 1.0

    def _pruned(self, fit: Fit) -> Cloud:
        alive = (self.cloud.intensities > _DEAD) & self.scene.domain.grown(1.0).contains(self.cloud.starts)
        tolerance = np.maximum(_MERGE_TOLERANCE * fit.levels[alive], _LEAST_TOLERANCE) * self.scene.optics.sigma**2
        return merged(self.cloud[alive], _WIDEST_MERGE, tolerance)

    def _descend(self, scene: Scene, steps: int) -> Fit:
        self.fit = fit = descend(scene, self.cloud, self._tie(), self.settings.sparsity, steps, self._tiles, self.fit)
        self.cloud, self._tiles = fit.cloud, fit.tiles
        return fit

    def _tie(self) -> Tie | None:
        if self.estimate is None:
            return None
        return Tie(self.estimate.flow, None if self.settings.tie == "rigid" else self.estimate.smoothness.scatter)

    def _update_flow(self, fit: Fit, choose: bool, grid: float, iterations: int, afresh: bool = False) -> None:
        """The flow's block: the displacements move with the flow, in the data term's own metric."""
        if self.estimate is None:
            return
        bodies = self.bodies(fit)
        bright = bodies.cloud.intensities > _BRIGHT * self.typical
        which, cloud = bodies.leaders[bright], bodies.cloud[bright]
        points, targets = cloud.starts, cloud.displacements + fit.untying(which)
        if choose:
            sure = cloud.intensities > 0.5 * self.typical
            self.estimate.choose(points[sure], targets[sure], keep_length=not self._almost_settled)
        misses = targets - self.estimate.flow(points)
        misses = unshared(points, misses, 2 * self.estimate.spacing)
        tie = Tie(self.estimate.flow, self.estimate.smoothness.scatter)
        variances = tie.variances(misses, fit.levels[which]) + _BOTH_EXPOSURES * fit.position_variances(which)
        self.estimate.fit(points, targets, variances, grid, iterations, afresh)

    def _learn_imaging(self, fit: Fit) -> None:
        which = imaging_step.witnesses(fit, 0.4 * self.typical)
        self.scene = replace(
            self.scene,
            optics=imaging_step.improved_optics(fit, which, bool(self.settings.blob_size) or not self._almost_settled),
        )
        if self.settings.self_calibration == "auto":
            self.scene = replace(self.scene, rig=imaging_step.corrected_rig(fit, which, self.misalignment))
        if not self.scene.grounded:
            self.scene = replace(self.scene, images=imaging_step.without_background(fit))
        if self._almost_settled:
            self.cloud = imaging_step.with_flicker(fit, which)

    def _take_stock(self, fit: Fit) -> None:
        whole = self.bodies(fit).cloud
        self.typical = statistics.typical(whole.intensities)
        bright = whole.starts[whole.intensities > _BRIGHT * self.typical]
        self.faint = np.count_nonzero(whole.intensities > _FAINT * self.typical) / max(len(bright), 1) - 1
        kept = np.count_nonzero(nearest(bright, self._bright, max(0.5, self._body_radius / 2)) >= 0)
        self.changes.append((len(bright) + len(self._bright) - 2 * kept) / max(len(bright) + len(self._bright), 1))
        self.energies.append(float(fit.tiles.sum(dtype=float)) / self.whole_energy())
        self._bright = bright

    def _is_done(self) -> bool:
        if len(self.changes) <= self.settings.pyramid_levels + 1:
            return False
        if max(self.changes[-1], self.changes[-2] / 4) < _SETTLED:
            return True
        if len(self.changes) <= self.scene.cameras + _PATIENCE:
            return False
        calmer = min(self.changes[-_PATIENCE:]) < 0.85 * min(self.changes[:-_PATIENCE])
        better = self.energies[-1] < 0.93 * self.energies[-1 - _PATIENCE]
        return not (calmer or better)

    def _share_done(self) -> float:
        if not self.changes:
            return 0.0
        calm = np.log(max(self.changes[-1], _SETTLED)) / np.log(_SETTLED)
        return 0.9 * max(calm, 1 - 0.93 ** len(self.changes))


def _occupied(scene: Scene, points: np.ndarray) -> Volume:
    """The domain, less the outer layers that turned out to be dark. It never cuts into the volume."""
    inner, low, high = scene.volume.grown(0.5), scene.domain.min.copy(), scene.domain.max.copy()
    for axis in range(3):
        along = points[:, axis]
        density = np.count_nonzero((along > inner.min[axis]) & (along < inner.max[axis])) / inner.size[axis]
        thickness = max(8.0, 100 / max(density, 1e-9))
        for sign, face, edge in ((-1, inner.min, low), (1, inner.max, high)):
            depths = sign * (along - face[axis])
            layers = np.bincount((depths[depths > 0] / thickness).astype(int), minlength=1)
            lit = np.flatnonzero(layers > _DARK * density * thickness).max(initial=-1) + 2
            edge[axis] = face[axis] + sign * min(lit * thickness, sign * (edge[axis] - face[axis]))
    return Volume(low, high)


def propose(
    scene: Scene, images: np.ndarray, level: float, turn: int, ambiguous: bool, estimate: FlowEstimate | None
) -> Cloud:
    """Proposals from (residual) images whose root mean square is about `level`.

    While the images are `ambiguous`, the true particles are found by offering many, and letting them compete.
    """
    depths, floor = _BOLD if ambiguous else _SPARING
    proposer, floor = Proposer(scene, images, turn), max(floor * level, _LOWEST_FLOOR)
    if estimate is None:
        return proposer.supported(floor, depths, None)
    longest, given = estimate.longest(scene.domain), estimate.settings.max_displacement
    cloud = proposer.supported(floor, depths, estimate.flow, longest)
    if estimate.settings.tie == "elastic":
        reach = given / estimate.units.voxel if given else _LINK_REACH
        cloud += proposer.linked(level, estimate.flow, longest, reach)
    return cloud[np.linalg.norm(cloud.displacements, axis=1) <= given / estimate.units.voxel] if given else cloud
