"""Whether a recording will work, from its files, its calibrations, and the solves of its first two pairs."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jointpiv.errors import InputError, ReconstructionError
from jointpiv.outputs import Result
from jointpiv.progress import Progress, ProgressCallback
from jointpiv.reconstruction.pairs import prepare_pair, solve_pair
from jointpiv.reconstruction.particle_images import ParticleImages
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import FASTEST
from jointpiv.reconstruction.verdict import DENSE, NOISY
from jointpiv.recording.frames import Frames
from jointpiv.recording.recording import Recording
from jointpiv.stage import stage
from jointpiv.tracking.lost_frames import LONG_STEP, step_length

_POOR_RESIDUAL = 1.0  # pixels: a particle image's own radius, so that lines of sight would miss each other
_PAIRS_TO_READ = 4  # enough to show double frames
_STILL = 0.5  # pixels; a position's error is then about a fifth of the motion
_DOUBLE_FRAMES = (
    'If the images are double frames, set sequence = "double-frame". If a frame was lost, give lost_before.'
)


@dataclass
class Findings:
    """Lines for the user: what was measured, what they should know, and what will keep a solve from working."""

    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def check_recording(recording: Recording, callback: ProgressCallback | None = None) -> Findings:
    """The first pair gets the verdict that a run would give it. Bad input is raised, as a run would raise it."""
    frames = recording[0]
    recording.check_files()
    findings = Findings(notes=list(recording.warnings))
    for pair in sorted(set(range(min(len(recording), _PAIRS_TO_READ))) - recording.gaps - {0}):
        try:
            recording[pair]
        except InputError as error:
            findings.faults.append(f"pair {pair}: {str(error).removeprefix(f'{recording.path}: ')}")
            break
    with stage(frames.source, callback) as progress:
        _check_pairs(recording, frames, findings, progress)
    for k, calibration in enumerate(recording.calibrations, 1):
        if (calibration.residual or 0) > _POOR_RESIDUAL:
            findings.notes.append(
                f"camera {k}'s markers leave {calibration.residual:.1f} px. Look for wrongly numbered markers."
            )
    return findings


def _check_pairs(recording: Recording, frames: Frames, findings: Findings, progress: Progress) -> None:
    settings = recording.settings
    compares = recording.time_resolved and frames.check_timing and 1 not in recording.gaps and not findings.faults
    first = progress.part(0, 0.5 if compares else 1)
    problem = prepare_pair(frames, settings, first.part(0, 0.1), recording)
    _describe_images(problem, frames, findings)
    try:
        result = solve_pair(frames, settings, first.part(0.1, 1), recording, problem=problem)
    except ReconstructionError as error:
        findings.faults += [*_disagreement(problem), str(error).removeprefix(f"{recording.path}: ")]
        return
    _describe_result(problem, result, findings)
    if compares and result.report.reliable:
        second = recording[1]
        try:
            following = solve_pair(second, settings, progress.part(0.5, 1), recording, 1)
        except (InputError, ReconstructionError) as error:
            findings.faults.append(f"pair 1: {str(error).removeprefix(f'{recording.path}: ')} {_DOUBLE_FRAMES}")
        else:
            findings.faults += _uneven_steps(result, following)


def _describe_images(problem: Problem, frames: Frames, findings: Findings) -> None:
    observations = problem.observations
    binning = problem.cropping.binning
    findings.facts += [
        f"  images: about {problem.particle_images:,.0f} distinct particle images of "
        f"{observations.psf.sigma * binning:.2f} px, noise {observations.noise.max():.1%} of a peak",
        f"  grid: {' x '.join(map(str, problem.grid.shape))} points, "
        f"{problem.grid.spacing.max():.3g}{frames.units.after('grid_spacing')} apart",
    ]
    if not problem.correction.is_zero:
        moved = binning * np.linalg.norm(problem.correction.at(observations.volume.centre[None]), axis=2).max()
        findings.notes.append(
            f"the cameras have moved by up to {moved:.1f} px since their calibration. "
            "Self-calibration will correct that."
        )
    if observations.noise.max() > NOISY:
        findings.notes.append(
            "the particles are faint beside the noise, so some will be missed. More light would help."
        )


def _describe_result(problem: Problem, result: Result, findings: Findings) -> None:
    report = result.report
    findings.facts.append(f"  first pair: {len(result.particles):,} particles")
    if (velocities := result.particles.velocities) is not None:
        speed = np.quantile(np.linalg.norm(velocities, axis=1), FASTEST) / problem.units.speed
        longest = float(speed) * problem.cropping.binning
        findings.facts.append(f"  motion: up to about {longest:.1f} px")
        if longest < _STILL:
            findings.notes.append("the particles hardly move. Set 'stride' above 1.")
    findings.notes += report.warnings[0 if report.reliable else 1 :]
    if not report.reliable:
        findings.faults.append(report.warnings[0].removeprefix("The result is unreliable: "))


def _disagreement(problem: Problem) -> list[str]:
    """The likely cause of a failure, if the cameras neither agree nor could be corrected."""
    if problem.agreement.is_aligned or not problem.correction.is_zero:
        return []
    is_dense = ParticleImages.of(problem.observations).density > DENSE
    return [
        "the cameras do not visibly agree about the particles. Check that each has its own calibration and that "
        f"they are in step{'; or else the seeding is too dense' * is_dense}."
    ]


def _uneven_steps(first: Result, second: Result) -> list[str]:
    """A fault if the second pair of a series is unreliable, or if its step is far longer or shorter than the first."""
    if not second.report.reliable:
        return [f"pair 1: {second.report.warnings[0].removeprefix('The result is unreliable: ')} {_DOUBLE_FRAMES}"]
    one, other = (
        step_length(result.particles.positions, np.asarray(result.particles.velocities)) for result in (first, second)
    )
    if one and other and max(one, other) > LONG_STEP * min(one, other):
        return [f"the particles move {other / one:.2g} times as far in pair 1 as in pair 0. {_DOUBLE_FRAMES}"]
    return []
