"""jointpiv grid."""

from __future__ import annotations

import argparse
from dataclasses import replace

from jointpiv.api import flow_from_particles
from jointpiv.cli.main import UNRELIABLE, overrides, warn
from jointpiv.cli.progress_bar import progress_bar
from jointpiv.errors import InputError, error_context
from jointpiv.export.folder import write_flow
from jointpiv.export.tables import read_particle_table
from jointpiv.export.vtk.files import POINT_SUFFIXES, read_points
from jointpiv.files.atomic import check_writable
from jointpiv.settings import Settings
from jointpiv.volume import Volume


def main(arguments: argparse.Namespace) -> int:
    """Read the particles, fit a flow to them, and write it. Returns the exit code."""
    source = arguments.particles
    target = arguments.output
    if source.resolve() == target.resolve():
        raise InputError(f"{target}: the output would replace the input. Choose another name.")
    check_writable(target.parent)
    is_table = source.suffix.lower() not in POINT_SUFFIXES
    particles, scale = read_particle_table(source) if is_table else (read_points(source), 1.0)
    volume = Volume(arguments.volume[:3], arguments.volume[3:]) if arguments.volume else None
    with error_context(source), progress_bar(source.name) as progress:
        flow = flow_from_particles(particles, volume, replace(Settings(), **overrides(arguments)), progress=progress)
    if flow.vorticity is not None and flow.q_criterion is not None:  # per second, also for mm and m/s
        flow = replace(flow, vorticity=scale * flow.vorticity, q_criterion=scale**2 * flow.q_criterion)
    write_flow(target, flow)
    print(f"{target}: {' x '.join(map(str, flow.values.shape[:3]))} grid points from {len(particles):,} particles")
    if not flow.reliable:
        warn(f"{target} is unreliable, as the particles are that it comes from.")
    return 0 if flow.reliable else UNRELIABLE
