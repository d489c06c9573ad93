"""Whether a recording will work, from its first pair and without solving it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jointpiv.compute.threads import serial_blas
from jointpiv.errors import error_context
from jointpiv.progress import Progress, ProgressCallback
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.reconstruction.result import view_remarks
from jointpiv.reconstruction.start import voted_estimate
from jointpiv.recording.recording import Recording

_POOR_RESIDUAL = 1.0  # pixels
_NOISY = 0.12  # of a typical peak
_STILL = 0.5  # pixels


@dataclass
class Findings:
    facts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


@serial_blas()
def check_recording(recording: Recording, callback: ProgressCallback | None = None) -> Findings:
    """What would stop a solve is raised, as the solve would raise it."""
    progress = Progress(callback)
    findings = Findings()
    frames = recording[0]
    recording.check_files()
    with error_context(recording.path):
        problem = prepare_problem(frames, recording.settings, progress.part(0, 0.6))
        observations = problem.observations
        count = np.prod(observations.volume.size) / problem.spacing**3
        findings.facts.append(
            f"  images: about {count:,.0f} distinct blobs of {observations.psf.sigma * problem.binning:.2f} px, "
            f"noise {observations.noise.max():.1%} of a peak"
        )
        findings.facts.append(
            f"  grid: {' x '.join(map(str, problem.layout.shape))} points, {problem.layout.spacing.max():.3g} apart"
        )
        if frames.exposures == 2:
            progress(0.6, "finding a first flow")
            longest = voted_estimate(problem, recording.settings).longest(observations.volume) * problem.binning
            findings.facts.append(f"  motion: up to about {longest:.1f} px")
            if longest < _STILL:
                findings.notes.append(
                    "little common motion was found. If the particles hardly move, set 'stride' above 1."
                )

    centre = frames.volume.centre
    moved = max(
        float(np.linalg.norm(new.project(centre) - old.project(centre)))
        for old, new in zip(frames.cameras, problem.cameras, strict=True)
    )
    if moved:
        findings.notes.append(
            f"the cameras have moved by up to {moved:.1f} px since their calibration. "
            "Self-calibration will correct that."
        )
    if not problem.agreed:
        findings.faults.append(
            "the cameras do not visibly agree about the particles. Check that each has its own calibration and that "
            "they are in step; or else the seeding is too dense."
        )
    for k, calibration in enumerate(recording.calibrations, 1):
        if (calibration.residual or 0) > _POOR_RESIDUAL:
            findings.notes.append(
                f"camera {k}'s markers leave {calibration.residual:.1f} px. Look for wrongly numbered markers."
            )
    if observations.noise.max() > _NOISY:
        findings.notes.append(
            "the particles are faint beside the noise, so some will be missed. More light would help."
        )
    findings.notes += view_remarks(problem)
    return findings
