"""A recording to look at: the rig and the volume, beside each camera's image."""

from __future__ import annotations

from typing import Any

from jointpiv.analysis.rig_drawing import camera_lines
from jointpiv.export.summary import describe_calibration, describe_extent
from jointpiv.export.vtk.arrays import named_blocks
from jointpiv.export.vtk.drawing import Board
from jointpiv.recording.frames import Frames
from jointpiv.recording.recording import Recording

_FARTHEST = 2.5  # diagonals of the volume. A camera is drawn no farther off, or the volume would be a dot.


def overview_to_vtk(recording: Recording, frames: Frames) -> Any:
    """A vtkMultiBlockDataSet with the first exposure of one of the recording's pairs."""
    shapes = [images.shape[1:] for images in frames.images]
    rig = [camera_lines(*view, frames.volume, _FARTHEST) for view in zip(frames.cameras, shapes, strict=True)]
    board = Board(rig, shapes, frames.volume)
    parts = {"rig": board.rig(), "caption": board.caption(describe_extent(recording))}
    for k, calibration in enumerate(recording.calibrations):
        parts[f"camera {k + 1}"] = board.picture(k, frames.images[k][0])[0]
        parts[f"title of camera {k + 1}"] = board.title(k, f"{k + 1}: {describe_calibration(calibration)}")
    return named_blocks(parts)
