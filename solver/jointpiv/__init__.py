"""Tracer particles and a divergence-free 3D flow, from the images of two or more cameras.

The names in `__all__` are the public API. They load on first use, so importing jointpiv is instant.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.8.1"

if TYPE_CHECKING:
    from jointpiv.api import (
        Series,
        flow_from_particles,
        pressure,
        project_divergence_free,
        propose,
        solve,
        wall_loads,
    )
    from jointpiv.cameras.camera import Camera
    from jointpiv.cameras.fitting import Calibration, fit_camera
    from jointpiv.cameras.formats import read_calibration
    from jointpiv.cameras.formats.saved import save_camera
    from jointpiv.cameras.pinhole import PinholeCamera
    from jointpiv.cameras.polynomial import PolynomialCamera
    from jointpiv.campaign.calibrating import calibrate
    from jointpiv.campaign.running import run
    from jointpiv.errors import Cancelled, InputError, JointPivError, ReconstructionError
    from jointpiv.export.vtk.files import read_surface
    from jointpiv.importing import TrackFlows, read_tracks
    from jointpiv.opening import open_recording
    from jointpiv.outputs import Grid, Loads, Particles, Report, Result, Tracks
    from jointpiv.recording.frames import Frames
    from jointpiv.recording.recording import Recording
    from jointpiv.results import ResultsFolder, open_results
    from jointpiv.settings import Settings
    from jointpiv.volume import Volume
    from jointpiv.walls.wall import Wall
    from jointpiv.world_units import WorldUnits

__all__ = [
    "Calibration", "Camera", "Cancelled", "Frames", "Grid", "InputError", "JointPivError", "Loads", "Particles",
    "PinholeCamera", "PolynomialCamera", "ReconstructionError", "Recording", "Report", "Result", "ResultsFolder",
    "Series", "Settings", "TrackFlows", "Tracks", "Volume", "Wall", "WorldUnits", "calibrate", "fit_camera",
    "flow_from_particles", "open_recording", "open_results", "pressure", "project_divergence_free", "propose",
    "read_calibration", "read_surface", "read_tracks", "run", "save_camera", "solve", "wall_loads",
]  # fmt: skip

# Lightest first: a name is taken from the first module that has it.
_MODULES = (
    "errors", "settings", "world_units", "volume", "cameras.camera", "cameras.pinhole", "cameras.polynomial", "outputs",
    "cameras.fitting", "cameras.formats", "cameras.formats.saved", "recording.frames", "recording.recording",
    "opening", "api", "export.vtk.files", "importing", "results", "campaign.running", "campaign.calibrating",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jointpiv' has no attribute {name!r}")
    modules = (importlib.import_module(f"jointpiv.{module}") for module in _MODULES)
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
