"""Whether a recording will work, from its first pair and without solving it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jointpiv.progress import Progress, ProgressCallback
from jointpiv.reconstruction.particle_images import ParticleImages
from jointpiv.reconstruction.preparation import aligned
from jointpiv.reconstruction.problem import build_problem
from jointpiv.reconstruction.start import voted_estimator
from jointpiv.reconstruction.verdict import DENSE, NOISY, check_rivals, exposure_remarks, view_remarks
from jointpiv.recording.frames import Frames
from jointpiv.recording.recording import Recording
from jointpiv.settings import Settings
from jointpiv.stage import stage

_POOR_RESIDUAL = 1.0  # pixels: a particle image's own radius, so that lines of sight would miss each other
_STILL = 0.5  # pixels; the first flow is no surer than this


@dataclass
class Findings:
    """Lines for the user: what was measured, what they should know, and what will keep a solve from working."""

    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def check_recording(recording: Recording, callback: ProgressCallback | None = None) -> Findings:
    """What the first pair and the calibrations show. What would stop a solve is raised, as the solve would raise it."""
    frames = recording[0]
    recording.check_files()
    with stage(frames.source, callback) as progress:
        findings = _check_pair(frames, recording.settings, progress)
    for k, calibration in enumerate(recording.calibrations, 1):
        if (calibration.residual or 0) > _POOR_RESIDUAL:
            findings.notes.append(
                f"camera {k}'s markers leave {calibration.residual:.1f} px. Look for wrongly numbered markers."
            )
    return findings


def _check_pair(frames: Frames, settings: Settings, progress: Progress) -> Findings:
    findings = Findings()
    progress(0.0, "cleaning the images")
    problem, cameras_agree = aligned(build_problem(frames, frames.cameras, settings), settings, progress.part(0, 0.6))
    observations = problem.observations
    images = ParticleImages.of(observations)
    binning = problem.cropping.binning
    count = np.prod(observations.volume.size) / problem.particle_spacing**3
    findings.facts += [
        f"  images: about {count:,.0f} distinct particle images of {observations.psf.sigma * binning:.2f} px, "
        f"noise {observations.noise.max():.1%} of a peak",
        f"  grid: {' x '.join(map(str, problem.grid.shape))} points, {problem.grid.spacing.max():.3g} apart",
    ]
    if frames.exposures == 2:
        progress(0.6, "finding a first flow")
        longest = voted_estimator(problem, settings).flow.longest(observations.volume) * binning
        findings.facts.append(f"  motion: up to about {longest:.1f} px")
        if longest < _STILL:
            findings.notes.append("little common motion was found. If the particles hardly move, set 'stride' above 1.")
    if not problem.correction.is_zero:
        moved = binning * np.linalg.norm(problem.correction.at(observations.volume.centre[None]), axis=2).max()
        findings.notes.append(
            f"the cameras have moved by up to {moved:.1f} px since their calibration. "
            "Self-calibration will correct that."
        )
    if not cameras_agree:
        findings.faults.append(
            "the cameras do not visibly agree about the particles. Check that each has its own calibration and that "
            f"they are in step{'; or else the seeding is too dense' * (images.density > DENSE)}."
        )
    findings.faults += [fault.removeprefix("The result is unreliable: ") for fault in check_rivals(images)]
    if observations.noise.max() > NOISY:
        findings.notes.append(
            "the particles are faint beside the noise, so some will be missed. More light would help."
        )
    findings.notes += exposure_remarks(images) + view_remarks(problem.seen_share)
    return findings
