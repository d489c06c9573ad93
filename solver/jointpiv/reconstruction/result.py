"""From where the loop ended to a result in world units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.errors import ReconstructionError
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.grid import GridSpec, sample_flow
from jointpiv.outputs import Particles, Report, Result
from jointpiv.particles.selection import has_low_snr, select
from jointpiv.reconstruction import verdict
from jointpiv.reconstruction.loop import Solution
from jointpiv.reconstruction.preparation import refuse_swapped
from jointpiv.reconstruction.problem import Problem
from jointpiv.selfcal.refinement import median_disparity
from jointpiv.settings import Settings
from jointpiv.units import Units

FEWEST_PARTICLES = 5  # chance alone gives a few matches, and four points are the least that span a volume
_DISPARITY_SAMPLE = 2000  # particles; their median is good to 2 %
_FASTEST = 0.999  # quantile of the particles' speeds, so that a wrong link is not taken for the largest motion


def loop_report(problem: Problem, solution: Solution) -> Report:
    """How the loop went, with the checks that need no selection of particles."""
    report = Report(
        explained=max(1 - solution.unexplained, 0.0),
        chosen={"blob_size": solution.fit.observations.psf.sigma * problem.cropping.binning},
        energies=solution.monitor.energies,
        warnings=verdict.view_remarks(problem.seen_share),
        iterations=[(number, step.energy.data, step.particles) for number, step in solution.history],
        energy_terms=[step.energy[:] for _, step in solution.history],
    )
    return verdict.with_checks(report, verdict.check_crowding(solution.monitor))


def particles_result(problem: Problem, solution: Solution, threshold: float | None, double_frame: bool) -> Result:
    """The particles that pass `threshold`, or else the one that is chosen, and their report. It has no flow yet.

    Raises ReconstructionError if there are hardly any, and InputError if swapped cameras are the cause of a failure.
    """
    fit = solution.fit
    units = problem.units
    chosen = select(fit, solution.clusters, threshold)
    count = len(chosen.rows)
    failed = verdict.check_ghosts(has_low_snr(fit, chosen.rows)) + verdict.check_convergence(solution.monitor, count)
    report = verdict.with_checks(loop_report(problem, solution), failed)
    if not report.reliable or count < FEWEST_PARTICLES:
        refuse_swapped(problem)
    if count < FEWEST_PARTICLES and threshold:
        raise ReconstructionError(
            f"only {count} particles pass the threshold of {threshold:g}. Leave it out, or lower it."
        )
    if count < FEWEST_PARTICLES:
        raise ReconstructionError(
            f"the cameras agree on {count} particles in the volume, which support no result. "
            "Check that each camera has its own calibration, that the images were taken at the same moments, "
            "and that the volume is the lit one."
        )

    moving = fit.observations.exposures == 2
    particles = Particles(
        positions=units.to_world(chosen.particles.first_positions),
        velocities=chosen.particles.displacements.astype(float) * units.speed if moving else None,
        intensities=chosen.particles.intensities,
        uncertainties=np.sqrt(3 * fit.position_variances(chosen.rows)) * np.float32(units.voxel),
        support=chosen.support,
    )
    before, after = median_disparity(fit, chosen.rows[:: 1 + count // _DISPARITY_SAMPLE], solution.correction)
    report = replace(
        report,
        chosen={**report.chosen, "threshold": chosen.threshold},
        disparity=(problem.cropping.binning * before, problem.cropping.binning * after),
        double_frame=double_frame,
    )
    return Result(particles, None, report, problem.corrected_cameras(solution.correction))


def with_flow(result: Result, estimator: FlowEstimator, grid: GridSpec, units: Units, settings: Settings) -> Result:
    """The result with the estimator's flow on `grid`, and with what that adds to the report."""
    particles = result.particles
    flow = sample_flow(estimator.flow, grid, units, units.to_voxels(particles.positions), settings.divergence == "hard")
    longest = estimator.flow.longest(units.box(grid.volume)) * units.voxel
    if particles.velocities is not None and len(particles):
        longest = max(longest, float(np.quantile(np.linalg.norm(particles.velocities, axis=1), _FASTEST)) * units.dt)
    chosen = {
        **result.report.chosen,
        "grid_spacing": float(grid.spacing.max()),
        "smoothness": float(estimator.smoothing_length * units.voxel),
        "max_displacement": settings.max_displacement or longest,
    }
    report = verdict.with_checks(result.report, verdict.check_coherence(estimator.scatter, estimator.particle_spacing))
    report = replace(report, chosen=chosen, warnings=report.warnings + verdict.flow_remarks(flow, len(particles)))
    return replace(result, flow=flow, report=report)
