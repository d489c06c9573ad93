"""What a VTK pipeline needs beside the public API: each grid before it is made, and the stages that only inspect.

With `api.py` and `export/vtk/`, this is all of the solver that the plugin may import. It is not public.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

from jointpiv.analysis import explanation
from jointpiv.analysis.explanation import Explanation
from jointpiv.analysis.pressure import neighbouring
from jointpiv.analysis.statistics import Statistics
from jointpiv.baselines.tomographic import tomogram_grid
from jointpiv.caching import CachedSeries, CachedTrackFlows, cached_calibration, cached_stage
from jointpiv.compute.cores import allowed_cores, running_on, unbound_cores
from jointpiv.compute.threads import given_threads
from jointpiv.flow.from_points import grid_around
from jointpiv.images.cleaning import CleanImages
from jointpiv.outputs import Particles
from jointpiv.progress import ProgressCallback
from jointpiv.reconstruction.problem import flow_grid_of
from jointpiv.recording.formats import is_target_file, read_target
from jointpiv.recording.frames import Frames, ReferencePair
from jointpiv.recording.survey import clean_frames
from jointpiv.recording.timeline import is_time_resolved
from jointpiv.settings import Settings
from jointpiv.stage import stage
from jointpiv.tracking.series import wants_tracks

__all__ = [
    "CachedSeries", "CachedTrackFlows", "ReferencePair", "Statistics", "cached_calibration", "cached_stage", "clean",
    "explain", "flow_grid_of", "grid_around", "is_target_file", "is_time_resolved", "neighbouring", "on_all_cores",
    "read_target", "tomogram_grid", "wants_tracks",
]  # fmt: skip


def on_all_cores() -> AbstractContextManager[None]:
    """A context for the one rank of ParaView that computes, which Open MPI may have bound to a single core."""
    if (cores := unbound_cores()) == allowed_cores():
        return nullcontext()
    return running_on(cores, given_threads() or len(cores))


def clean(frames: Frames) -> list[CleanImages]:
    """Each camera's images as a solve starts from them. While they are kept, a solve of equal frames shares them."""
    with stage(frames.source, None):
        return clean_frames(frames)


def explain(
    frames: Frames, particles: Particles, settings: Settings, progress: ProgressCallback | None = None
) -> list[Explanation]:
    """For each camera, how well some particles in world units explain its first exposure."""
    with stage(frames.source, progress) as report:
        return explanation.explain(frames, particles, settings, report)
