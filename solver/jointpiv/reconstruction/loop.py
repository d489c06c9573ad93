"""The outer loop (the paper's figure 2): propose from the residual, lower the energy, refine the imaging, and prune.

It serves a pair, each further frame of a series, and the explanation of given particles. `Schedule` has what differs.
"""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.cameras.rig import depth_axis
from jointpiv.energy import residual
from jointpiv.energy.descent import descend
from jointpiv.energy.fit import Fit, Step
from jointpiv.energy.ipalm import FIRST_LIPSCHITZ
from jointpiv.energy.observations import Observations
from jointpiv.flow.estimator import COARSE, FINE, MEDIUM
from jointpiv.flow.seeding import mean_spacing
from jointpiv.particles.clusters import Clusters, cluster_radius, find_clusters
from jointpiv.particles.pairing import likeliest_pairing
from jointpiv.particles.proposals import TARGETS, propose
from jointpiv.particles.pruning import MergeTolerance, distinct, pruned
from jointpiv.particles.relinking import relinked
from jointpiv.particles.selection import LEAST_SIGNIFICANCE, believed
from jointpiv.particles.splitting import find_unresolved_pairs, halved
from jointpiv.particles.view_gains import with_view_gains
from jointpiv.progress import Progress
from jointpiv.psf.choice import refined_psf
from jointpiv.reconstruction import imaging
from jointpiv.reconstruction.convergence import BRIGHT, ConvergenceMonitor
from jointpiv.reconstruction.domain import occupied_domain, tracers_box
from jointpiv.reconstruction.haze import with_haze_and_noise
from jointpiv.reconstruction.image_widths import ImageWidths
from jointpiv.reconstruction.rematching import Rematching
from jointpiv.reconstruction.schedule import Schedule
from jointpiv.reconstruction.solution import Solution
from jointpiv.reconstruction.start import Start
from jointpiv.selfcal.refinement import refined_correction, refined_shake
from jointpiv.settings import Settings

_log = logging.getLogger(__name__)

_FLOW_STEPS = 7  # per round: the next round moves the particles again, and starts from this flow
_LAST_FLOW_STEPS = 30  # the flow that is reported has to converge, and on a finer grid
_SAME_PLACE = 0.5  # voxels: a converged tracer moves far less in a round, and a replaced one more
_SPLIT_FLOOR = 0.6  # of a typical intensity: each half is then still above BRIGHT
_GHOSTS_ABOUND = 0.67  # share of the significant particles that are believed; a right solution has nearly all
_FEWEST_FOR_BOX = 200  # tracers; fewer do not show where the fluid is lit

# The images are ambiguous while the residual is above both: a sixth of the faintest tracers, and three times the noise.
_AMBIGUOUS_RMS = 0.05
_AMBIGUOUS_NOISE = 3.0


def minimise(start: Start, schedule: Schedule, settings: Settings, progress: Progress) -> Solution:
    """Run rounds until the particles converge, stall, or the rounds run out."""
    return _Loop(start, schedule, settings).run(progress)


class _Loop:
    def __init__(self, start: Start, schedule: Schedule, settings: Settings) -> None:
        self._start = start
        self._schedule = schedule
        self._settings = settings
        self._flow = start.flow
        self._rematching = None if start.flow is None else Rematching(start.flow)
        self._observations = start.observations
        self._particles = start.particles
        self._correction = start.correction
        self._proposal_domain = start.proposal_domain
        self._radius = cluster_radius(start.particle_spacing, np.empty((0, 3)))
        self._monitor = ConvergenceMonitor(start.observations, schedule.tolerance)
        self._pyramid_levels = 0 if schedule.warm_start else settings.pyramid_levels
        self._widths = ImageWidths(self._monitor, self._pyramid_levels)
        of_images = residual.local_mean_square(start.observations.images)
        self._initial_energy = residual.half_sum_of_squares(of_images)
        self._mean_squares = of_images if start.mean_squares is None else start.mean_squares
        self._fit: Fit | None = None
        self._lipschitz = FIRST_LIPSCHITZ
        self._buffer = np.empty_like(start.observations.images)  # every descent's residual; only the last is read
        self._carves = not len(start.observations.shadows.views)  # until shadows are declared, or have proved false
        self._has_stalled = False
        self._unambiguous_searches = 0
        self._history: list[tuple[int, Step]] = []

    def run(self, progress: Progress) -> Solution:
        monitor = self._monitor
        # A warm start's first round proposes nothing, so it is not one of the user's `max_rounds`.
        for number in range(min(self._schedule.rounds, self._settings.max_rounds + self._schedule.warm_start)):
            counted = f", {len(monitor.bright):,} particles" if len(monitor.bright) else ""
            progress(0.9 * monitor.share_done, f"round {number + 1}{counted}")
            self._round(number)
            self._has_stalled |= monitor.stalled
            stalled = monitor.stalled and not self._owes_faint_search
            if number > self._pyramid_levels and (monitor.converged or stalled):
                break
        assert self._fit is not None
        progress(0.9, "polishing")
        fit = self._polish(self._fit)
        clusters = find_clusters(fit.particles, self._radius)
        return Solution(
            fit=fit,
            clusters=clusters,
            believed=self._believed(fit, clusters),
            correction=self._correction,
            monitor=monitor,
            unexplained=self._unexplained(fit),
            history=self._history,
            decoy_stride=self._start.decoy_stride,
            flow=self._flow,
            cluster_radius=self._radius,
        )

    @property
    def _owes_faint_search(self) -> bool:
        """Noisy images may stay ambiguous for good. Each camera still gets a turn to seek their faint particles."""
        observations = self._observations
        possible = self._monitor.trusted and not observations.background_free
        return possible and self._unambiguous_searches < observations.cameras

    def _round(self, number: int) -> None:
        monitor = self._monitor
        schedule = self._schedule
        last_width = self._widths.factor
        observations = self._widths.for_round(number, self._observations)
        as_recorded = self._widths.factor == 1
        if self._fit is not None and schedule.merging is not None:
            if self._widths.factor != last_width:  # the last residual is that of other images
                self._fit = self._descend(observations, 1)
            self._prune_and_propose(self._fit, observations, schedule.merging, number)
        self._fit = None  # the descent with all proposals is where the memory peaks
        tried = len(self._particles)
        limits.check_candidate_count(tried)

        fit = self._descend(observations, schedule.calm_steps if monitor.nearly_converged else schedule.steps)
        if monitor.trusted or schedule.warm_start:
            parts = fit.particles[(fit.significances > LEAST_SIGNIFICANCE) & ~fit.particles.decoys]
            # The first guess counts only clear peaks, which in dim images are few of the particles.
            spacing = min(self._start.particle_spacing, mean_spacing(len(parts), observations.domain))
            self._radius = cluster_radius(spacing, parts.first_positions)
        clusters = find_clusters(fit.particles, self._radius)
        afresh = not monitor.trusted  # a flow that was fitted to ghosts is not worth keeping
        monitor.record(
            clusters.particles[~clusters.particles.decoys], self._unexplained(fit), max(_SAME_PLACE, self._radius / 2)
        )

        tracers = self._tracers(fit, clusters)
        if monitor.trusted and not schedule.warm_start:
            monitor.tracers.append(len(tracers.brightest))
            self._narrow_search(fit, clusters, tracers)
        if self._flow is not None:
            grid = MEDIUM if monitor.mostly_found else COARSE
            choose_prior = number % 2 == 0  # it changes slowly, and choosing costs as much as the step
            self._flow.step(fit, tracers, monitor, grid, _FLOW_STEPS, choose_prior=choose_prior, afresh=afresh)
        if self._rematching is not None and monitor.trusted and self._rematching.attempt(fit, clusters, monitor):
            monitor.reopen()
        if self._flow is not None and monitor.trusted:
            self._flow.estimator.adapt()
        if as_recorded and number in schedule.imaging_rounds:
            self._refine_imaging(fit, tracers.brightest)
        if as_recorded and not observations.background_free:
            self._observations = with_haze_and_noise(self._observations, fit, monitor.mostly_found)
            self._initial_energy = residual.half_sum_of_squares(residual.local_mean_square(self._observations.images))
        counts = f"{tried:,} tried, {len(tracers.brightest):,} believed, {len(monitor.bright):,} bright"
        self._log_state(f"round {number + 1}: {counts}, {monitor.changes[-1]:.2%} changed")
        self._fit = fit

    def _polish(self, fit: Fit) -> Fit:
        """A last descent without proposals, and the flow on its finest grid."""
        if self._schedule.merging is not None:
            self._prune(fit, self._observations, self._schedule.merging, split=True)
        fit = self._descend(self._observations, self._schedule.last_steps)
        if self._flow is not None:
            clusters = find_clusters(fit.particles, self._radius)
            self._flow.step(fit, self._tracers(fit, clusters), self._monitor, FINE, _LAST_FLOW_STEPS, choose_prior=True)
            if not self._flow.elastic:  # the particles must follow the flow that is reported
                fit = self._descend(self._observations, self._schedule.last_steps)
        self._log_state(f"polished: {fit.history[-1].particles:,} particles")
        return fit

    def _descend(self, observations: Observations, steps: int) -> Fit:
        """The particles' block."""
        thinning = self._monitor.thinning and not self._schedule.warm_start
        fit = descend(
            observations,
            self._particles,
            self._start.prior if self._flow is None else self._flow.coupling(self._monitor.overcrowded, thinning),
            self._settings.sparsity,
            steps,
            self._mean_squares,
            smoothness=0.0 if self._flow is None else self._flow.estimator.smoothness,
            lipschitz=self._lipschitz,
            buffer=self._buffer,
            thinning=thinning,
        )
        self._particles = fit.particles
        self._mean_squares = fit.mean_squares
        self._lipschitz = fit.lipschitz
        number = len(self._monitor.changes) + 1
        for energy, count in fit.history:
            self._history.append((number, Step(energy.relative_to(self._initial_energy), count)))
        return fit

    def _prune_and_propose(self, fit: Fit, observations: Observations, merging: MergeTolerance, number: int) -> None:
        monitor = self._monitor
        if monitor.trusted and not self._schedule.warm_start:
            estimator = None if self._flow is None else self._flow.estimator
            bright = np.flatnonzero((fit.particles.intensities > BRIGHT * monitor.typical) & ~fit.particles.decoys)
            self._particles = likeliest_pairing(self._particles, fit, bright, estimator)
        if self._flow is not None and monitor.trusted:
            self._particles = relinked(self._particles, fit, self._flow.estimator.flow)
        self._prune(fit, observations, merging, split=monitor.nearly_converged)
        ambiguous = monitor.many_faint and not monitor.mostly_found
        ambiguous |= bool(fit.median_rms > max(_AMBIGUOUS_RMS, _AMBIGUOUS_NOISE * observations.noise.mean()))
        ambiguous &= not (self._has_stalled and self._owes_faint_search)
        self._unambiguous_searches += not ambiguous
        searched = replace(observations, domain=self._proposal_domain or observations.domain)
        if self._proposal_domain and not self._schedule.warm_start:
            self._particles = self._particles[self._proposal_domain.contains(self._particles.first_positions)]
        guidance = None if self._flow is None else self._flow.guidance()
        turn = self._start.first_turn + number
        kinds = [TARGETS, self._start.decoy_stride] if self._start.decoy_stride else [TARGETS]
        proposals = propose(searched, fit.residual, fit.median_rms, turn, ambiguous, guidance, kinds)
        self._particles = (self._particles + distinct(proposals)).in_memory_order()

    def _prune(self, fit: Fit, observations: Observations, merging: MergeTolerance, split: bool) -> None:
        """With `split`, unresolved pairs become two. They are kept out of the merging, which would undo that."""
        particles = self._particles
        if not split:
            self._particles = pruned(particles, fit.image_noise, observations, merging)
            return
        parents, shifts = find_unresolved_pairs(fit, _SPLIT_FLOOR * self._monitor.typical, merging)
        others = np.delete(np.arange(len(particles)), parents)
        halves = halved(particles[parents], shifts)
        self._particles = pruned(particles[others], fit.image_noise[others], observations, merging) + halves

    def _believed(self, fit: Fit, clusters: Clusters) -> np.ndarray:
        strays = None if self._flow is None else self._flow.strays(clusters.particles)
        return believed(fit, clusters, self._start.decoy_stride, strays)

    def _tracers(self, fit: Fit, clusters: Clusters) -> Clusters:
        """The clusters that the flow and the imaging learn from. At first they are just the bright ones."""
        if self._monitor.trusted or self._schedule.warm_start:
            likely = self._believed(fit, clusters)
        else:
            likely = clusters.particles.intensities > BRIGHT * self._monitor.typical
        return clusters.of_rows(likely & ~clusters.particles.decoys)

    def _narrow_search(self, fit: Fit, clusters: Clusters, tracers: Clusters) -> None:
        """Where ghosts abound, seek only around the tracers: a light sheet may fill a small part of the volume."""
        targets = np.count_nonzero(
            (fit.significances[clusters.brightest] > LEAST_SIGNIFICANCE) & ~clusters.particles.decoys
        )
        count = len(tracers.brightest)
        if count >= _FEWEST_FOR_BOX and (count < _GHOSTS_ABOUND * targets or self._proposal_domain):
            points = tracers.particles.first_positions
            self._proposal_domain = tracers_box(self._observations.domain, points, self._start.particle_spacing)

    def _refine_imaging(self, fit: Fit, tracers: np.ndarray) -> None:
        """The PSF's gains and the cameras; and its form, the view gains and domain once the particles are tracers."""
        observations = self._observations
        trusted = self._schedule.warm_start or self._monitor.trusted
        rows = imaging.sample_rows(fit, tracers, self._monitor.typical)
        if len(rows) >= imaging.FEWEST_SAMPLES:
            sample = imaging.calibration_sample(fit, rows)
            # Taught by faint or cluttered particles, a form can drift on and on, and explain less and less.
            learns_form = trusted and self._schedule.learns_form and self._monitor.is_at_lowest
            if self._settings.blob_size or not learns_form:
                psf = observations.psf.refined(sample, keep_widths=True)
            else:
                psf = refined_psf(observations.psf, sample, observations.cameras, depth_axis(observations.rig))
            if self._settings.self_calibration == "auto":
                self._correction = refined_correction(self._correction, fit, rows, sample.weights)
                observations = replace(observations, shake=refined_shake(fit, rows, sample.weights))
            observations = replace(observations, psf=psf, rig=self._correction.rig)
            if trusted:
                self._particles = with_view_gains(fit, rows)
        if trusted and not self._schedule.warm_start:  # a warm start has its domain from the pair that it came from
            observations = replace(
                observations, domain=occupied_domain(observations, fit.particles.first_positions[tracers])
            )
            if self._carves and len(tracers) >= _FEWEST_FOR_BOX:
                shadows = imaging.undeclared_shadows(fit, tracers)
                self._carves = bool(len(shadows.views) or not len(observations.shadows.views))
                observations = replace(observations, shadows=shadows)
        self._observations = observations

    def _unexplained(self, fit: Fit) -> float:
        weighted = fit.observations.weights is not None
        mean_squares = residual.local_mean_square(fit.residual) if weighted else fit.mean_squares
        return residual.half_sum_of_squares(mean_squares) / self._initial_energy

    def _log_state(self, heading: str) -> None:
        if not _log.isEnabledFor(logging.INFO):
            return
        energy = self._history[-1][1].energy
        terms = " + ".join(f"{name} {value:.2e}" for name, value in energy._asdict().items())
        line = f"{heading}; energy {energy.total:.2e} = {terms}; {self._observations.psf}"
        if self._flow is not None:
            estimator = self._flow.estimator
            line += f"; flow smoothed below {estimator.smoothing_length:.3g} voxels, scatter {estimator.scatter:.3f}"
        _log.info(line)
