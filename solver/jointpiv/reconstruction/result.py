"""From where the loop ended to a result in world units."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jointpiv.compute.statistics import thinned
from jointpiv.errors import ReconstructionError
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.grid import GridSpec
from jointpiv.flow.sampling import FittedFlow, sample_flow
from jointpiv.linking.strays import is_stray, is_unmatched, stray_share
from jointpiv.outputs import Grid, Particles, Report, Result
from jointpiv.particles.selection import select
from jointpiv.reconstruction import verdict
from jointpiv.reconstruction.closeup import closeup_of
from jointpiv.reconstruction.completeness import missed_share, unreported_light
from jointpiv.reconstruction.mismatches import refuse_swapped
from jointpiv.reconstruction.particle_images import ParticleImages
from jointpiv.reconstruction.phases import CALM
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.solution import Solution
from jointpiv.reconstruction.wall_checks import trespassers
from jointpiv.selfcal.agreement import has_odd_camera
from jointpiv.selfcal.crop import crops_of
from jointpiv.selfcal.refinement import FEWEST_FOR_CORRECTION, calibration_variance, median_disparity
from jointpiv.settings import Settings
from jointpiv.units import Units
from jointpiv.walls.cells import cell_means

FEWEST_PARTICLES = 5  # chance alone gives a few matches, and four points are the least that span a volume
_FEW_IMAGES = 2 * FEWEST_PARTICLES  # particle images in a camera; about half usually lie beside the volume
FASTEST = 0.999  # quantile of the particles' speeds, so that a wrong link is not taken for the largest motion


class Assessment(NamedTuple):
    """A loop's `report` so far, the likely `cause` of any failure, and how its decoys count the `ghosts`.

    `overlooked` is the share of the clear particle images that are unexplained, and are no specks. `is_crowded` says
    whether the particle images overlap.
    """

    report: Report
    cause: str
    ghosts: verdict.GhostCount
    overlooked: float
    is_crowded: bool


def assess(problem: Problem, solution: Solution, settings: Settings) -> Assessment:
    """How the loop went, with all that needs no selection of particles."""
    fit = solution.fit
    tracers = solution.tracers
    images = ParticleImages.of(fit.observations)
    unexplained, overlooked, left = images.unexplained_shares(fit, tracers)
    sample = thinned(tracers.brightest)
    before, after = median_disparity(fit, sample, solution.correction) if len(sample) else (0.0, 0.0)
    binning = problem.cropping.binning
    out_of_rounds = solution.out_of_rounds
    cause = verdict.likely_cause(images, binning * after, out_of_rounds)
    remarks = [cause] if out_of_rounds and solution.rounds[-1].changed > CALM else []
    if fit.observations.exposures == 2:  # a tracked frame's faint particles are judged with their whole tracks
        remarks = remarks or verdict.faintness_remarks(fit.significances[tracers.brightest])
    remarks += verdict.exposure_remarks(images)
    remarks += verdict.correction_remarks(binning * solution.correction.at(fit.observations.volume.centre[None]))
    report = Report(
        explained=max(1 - solution.unexplained, 0.0),
        chosen={"blob_size": round(fit.observations.psf.sigma * binning, 6)},
        energies=[past.unexplained for past in solution.rounds],
        disparity=(binning * before, binning * after),
        warnings=remarks + verdict.view_remarks(problem.seen_share),
        iterations=[(number, step.energy.data, step.particles) for number, step in solution.history],
        energy_terms=[step.energy[:] for _, step in solution.history],
        unexplained_share=unexplained,
        closeup=closeup_of(
            fit.observations.images[: len(left)], left, fit.data.centres[: len(left), sample], problem.cropping
        ),
    )
    failed = verdict.check_rivals(images) + verdict.check_walls(trespassers(fit, tracers))
    failed += verdict.check_explained(unexplained, images, cause)
    failed += verdict.check_agreement(unexplained, lambda: has_odd_camera(fit.observations, problem.cropping.shifts))
    if len(sample) >= FEWEST_FOR_CORRECTION and not solution.correction.is_zero:
        points = problem.units.to_world(fit.particles.first_positions[sample[:: len(sample) // FEWEST_FOR_CORRECTION]])
        failed += verdict.check_crops(crops_of(problem.cameras, problem.corrected_cameras(solution.correction), points))
    ghosts = verdict.GhostCount.of(solution, images)
    return Assessment(verdict.with_checks(report, failed), cause, ghosts, overlooked, images.density > verdict.DENSE)


def particles_result(problem: Problem, solution: Solution, settings: Settings, double_frame: bool) -> Result:
    """The particles that are reported, and their report. It has no flow yet.

    Raises ReconstructionError if there are hardly any, and InputError if swapped cameras are the cause of a failure.
    """
    fit = solution.fit
    units = problem.units
    threshold = settings.threshold
    stride = solution.decoy_stride or 1
    chosen = select(fit, solution.clusters.of_rows(solution.accepted), stride, solution.scatter, threshold)
    count = len(chosen.rows)
    report, cause, ghosts, overlooked, is_crowded = assess(problem, solution, settings)
    report = ghosts.judged(report, chosen.ghost_share, count, cause)
    if not report.reliable or count < FEWEST_PARTICLES:
        refuse_swapped(problem)
    if count < FEWEST_PARTICLES and threshold:
        raise ReconstructionError(
            f"only {count} particles pass the threshold of {threshold:g}. Leave it out, or lower it."
        )
    if count < FEWEST_PARTICLES and (problem.particle_images < _FEW_IMAGES or (report.unexplained_share or 0) < 0.5):
        raise ReconstructionError(
            f"the images show too few particles: {count} were found in the volume, and a flow needs at least "
            f"{FEWEST_PARTICLES}. Seed more densely, or use more light if faint ones are lost in the noise."
        )
    if count < FEWEST_PARTICLES:
        raise ReconstructionError(
            f"the cameras agree on {count} particles in the volume, which support no result. "
            "Check that each camera has its own calibration, that the images were taken at the same moments, "
            "and that the volume is the lit one."
        )

    variances = chosen.variances + calibration_variance(fit, chosen.rows)
    moving = fit.observations.exposures == 2
    particles = Particles(
        positions=units.to_world(chosen.particles.first_positions),
        velocities=chosen.particles.displacements.astype(float) * units.speed if moving else None,
        intensities=chosen.particles.intensities,
        uncertainties=np.sqrt(variances) * np.float32(units.voxel),
        support=chosen.support,
    )
    report = replace(report, chosen={**report.chosen, "threshold": chosen.threshold}, double_frame=double_frame)
    reported = replace(chosen.particles, intensities=chosen.particles.intensities * np.float32(chosen.typical))
    # A probe is recovered from a fresh residual, so it does not show a clear particle that the search has given up.
    missed = 1 - (1 - missed_share(solution, reported, chosen.rows, settings.sparsity)) * (1 - overlooked)
    if is_crowded:  # elsewhere a missed particle leaves a peak of its own, and such light is that of outsiders
        missed = max(missed, unreported_light(fit, reported, (threshold or 0) * chosen.typical))
    report = verdict.with_missed(report, missed, cause)
    return Result(particles, None, report, problem.corrected_cameras(solution.correction))


def with_flow(
    result: Result, estimator: FlowEstimator, grid: GridSpec, units: Units, settings: Settings,
    improved: FittedFlow | None = None,
) -> Result:  # fmt: skip
    """The result with the estimator's flow on `grid`, or an `improved` one, and with what that adds to the report."""
    particles = result.particles
    points = units.to_voxels(particles.positions).astype(np.float32)
    unmatched = np.zeros(len(points), bool)
    longest = estimator.flow.longest(units.box(grid.volume)) * units.voxel
    failed = verdict.check_coherence(estimator.scatter, estimator.particle_spacing)
    if particles.velocities is not None and len(particles):
        displacements = particles.velocities / units.speed
        unmatched = is_unmatched(points, is_stray(estimator, points, displacements))
        failed += verdict.check_matched(float(unmatched.mean()))
        failed += verdict.check_links(stray_share(is_stray(estimator, points, displacements, estimator.scatter)))
        longest = max(longest, float(np.quantile(np.linalg.norm(particles.velocities, axis=1), FASTEST)) * units.dt)
    flow = sample_flow(improved or estimator, grid, units, points, settings.divergence == "hard", unmatched)
    chosen = {
        **result.report.chosen,
        "grid_spacing": float(grid.spacing.max()),
        "smoothness": float(estimator.smoothing_length * units.voxel),
        "max_displacement": settings.max_displacement or longest,
    }
    report = verdict.with_checks(result.report, failed)
    report = replace(report, chosen=chosen, warnings=report.warnings + verdict.flow_remarks(flow, len(particles)))
    result = replace(result, flow=flow, report=report)
    return _without_unmatched(result, flow, unmatched) if report.reliable and unmatched.any() else result


def _without_unmatched(result: Result, flow: Grid, unmatched: np.ndarray) -> Result:
    """The result with its flow's unmatched cells blanked, and without the particles of an (n,) mask.

    Tracked particles stay, as several frames confirm their links.
    """
    blanked = cell_means(np.asarray(flow.unmatched, np.float32)) > 0
    result = replace(result, flow=replace(flow, blanked=blanked if flow.blanked is None else blanked | flow.blanked))
    if result.particles.ids is not None:
        return result
    report = result.report
    if report.missed_share is not None:
        report = replace(report, missed_share=1 - (1 - report.missed_share) * (1 - float(unmatched.mean())))
    return replace(result, particles=result.particles[~unmatched], report=report)
