"""The stages, as functions on numpy arrays. The CLI and the ParaView filters call these and nothing deeper."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.compute.jit import is_compiled
from jointpiv.compute.threads import serial_blas
from jointpiv.errors import InputError, blaming
from jointpiv.methods import METHODS
from jointpiv.optimize.projection import project_field
from jointpiv.outputs import Grid, Particles, Result
from jointpiv.progress import Progress, ProgressCallback
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings
from jointpiv.stages.aligning import aligned_setup
from jointpiv.stages.gridding import flow_through
from jointpiv.stages.proposing import first_proposals
from jointpiv.volume import Volume


@contextmanager
def _stage(source: str, callback: ProgressCallback | None) -> Iterator[Progress]:
    progress = Progress(callback)
    if callback is not None and not is_compiled():
        progress = Progress(lambda share, message: callback(share, f"{message} (first run: compiling, up to a minute)"))
    with serial_blas(), blaming(source):
        yield progress
    progress(1.0, "done")


def propose(frames: Frames, settings: Settings | None = None, *, progress: ProgressCallback | None = None) -> Particles:
    """Candidate particles with a first velocity. Most are ghosts; `solve` starts from them and removes those."""
    settings = settings or Settings()
    with _stage(frames.source, progress) as report:
        return first_proposals(aligned_setup(frames, settings, report.part(0, 0.3)), settings, report.part(0.3, 1))


def solve(
    frames: Frames,
    settings: Settings | None = None,
    *,
    start: Particles | None = None,
    progress: ProgressCallback | None = None,
) -> Result:
    """Particles and flow from two exposures, or particles alone from one.

    `start` takes the place of the first proposals. `progress(share, message)` may return False to cancel.
    """
    settings = settings or Settings()
    if start is not None:
        _check(start, needs_velocities=False)
    with _stage(frames.source, progress) as report:
        setup = aligned_setup(frames, settings, report.part(0, 0.05))
        return METHODS[settings.method](frames, setup, settings, start, report.part(0.05, 1))


def flow_from_particles(
    particles: Particles,
    volume: Volume | None = None,
    settings: Settings | None = None,
    *,
    progress: ProgressCallback | None = None,
) -> Grid:
    """The smooth, divergence-free flow through any points with velocities, over `volume` or else their bounds."""
    _check(particles, needs_velocities=True)
    with _stage("", progress) as report:
        return flow_through(particles, volume, settings or Settings(), report)


def project_divergence_free(flow: Grid) -> Grid:
    """The nearest field on the same grid whose trilinear interpolation has no divergence in any cell."""
    values, spacing = np.asarray(flow.values), np.asarray(flow.spacing, float)
    if values.ndim != 4 or values.shape[3] != 3 or sorted(values.shape[:3])[1] < 2:
        raise InputError(f"the field has shape {values.shape}. Give 3 components on a plane or a volume of points.")
    limits.refuse_above(
        values.size // 3, limits.MOST_GRID_POINTS, "grid points", "Resample the field on a coarser grid."
    )
    if spacing.shape != (3,) or not (np.isfinite(spacing).all() and spacing.all()):
        raise InputError(f"the grid's spacing is {spacing.tolist()}. Give three finite numbers that are not 0.")
    if not np.isfinite(values).all():
        raise InputError("the field has values that are not finite. Replace them first, for example by 0.")
    with serial_blas():
        projected = project_field(
            values if values.dtype == np.float32 else values.astype(float), spacing / np.abs(spacing).max()
        )
    return replace(flow, values=projected)


def _check(particles: Particles, needs_velocities: bool) -> None:
    count = len(particles)
    limits.refuse_above(count / 8, limits.MOST_PARTICLES, "particles", "Work on the volume in parts.")
    if needs_velocities and particles.velocities is None:
        raise InputError("the particles have no velocities. Give each a velocity of 3 components.")
    for name, shape in (("positions", (count, 3)), ("velocities", (count, 3)), ("intensities", (count,))):
        values = getattr(particles, name)
        if values is not None and (np.shape(values) != shape or not np.isfinite(values).all()):
            raise InputError(
                f"the particles' {name} must be finite numbers of shape {shape}. Remove the particles that lack them."
            )
