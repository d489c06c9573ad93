"""What there is to look at besides a result: the rig, its markers, a camera's images, and a solve's iterations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkPolyData, vtkTable

from jointpiv.analysis.explanation import Explanation
from jointpiv.analysis.rig_drawing import camera_lines, marker_residuals, volume_edges
from jointpiv.cameras.camera import Camera
from jointpiv.energy.total import Energy
from jointpiv.errors import InputError
from jointpiv.export.vtk.arrays import add_array, add_points, cells, get_array
from jointpiv.images.cleaning import CleanImages
from jointpiv.images.flags import MASKED
from jointpiv.recording.frames import Frames


def rig_to_vtk(frames: Frames) -> Any:
    """Lines for the volume's edges and for each camera, with the cell array "camera", which is 0 for the edges."""
    drawn = zip(frames.cameras, frames.images, strict=True)
    parts = [
        volume_edges(frames.volume),
        *(camera_lines(camera, images.shape, frames.volume) for camera, images in drawn),
    ]
    rig = segments_to_vtk(np.concatenate(parts))
    add_array(rig.GetCellData(), "camera", np.repeat(np.arange(len(parts), dtype=np.int32), list(map(len, parts))))
    rig.GetCellData().SetActiveScalars("camera")
    return rig


def markers_to_vtk(cameras: Sequence[Camera], markers: Sequence[np.ndarray]) -> Any:
    """The field array "residual" has each camera's root mean square."""
    if not any(map(len, markers)):
        return None
    points, residuals = marker_residuals(cameras, markers)
    dots = points_to_vtk(points)
    add_array(dots.GetPointData(), "marker_residual", np.nanmax(residuals, axis=1))
    dots.GetPointData().SetActiveScalars("marker_residual")
    for k, own in enumerate(residuals.T, 1):
        add_array(dots.GetPointData(), f"residual_{k}", own)
    typical = [
        np.sqrt(np.nanmean(of_camera**2)) if np.isfinite(of_camera).any() else np.nan for of_camera in residuals.T
    ]
    add_array(dots.GetFieldData(), "residual", np.array(typical))
    return dots


@dataclass(frozen=True)
class Screen:
    """Where one camera's image is drawn: upright and over the volume, so that the view need not move."""

    shape: tuple[int, int, int]
    origin: np.ndarray
    spacing: np.ndarray

    @classmethod
    def of(cls, frames: Frames, camera: int) -> Screen:
        rows, columns = frames.images[camera].shape[1:]
        pixel = frames.volume.size[:2].max() / max(rows, columns)
        return cls(
            (columns, rows, 1), frames.volume.centre - pixel / 2 * np.array([columns, rows, 0]), np.full(3, pixel)
        )

    def image(self, **layers: np.ndarray) -> Any:
        """Make an image of (rows, columns) layers, of which the last is active."""
        image = vtkImageData()
        image.SetDimensions(self.shape)
        image.SetOrigin(*self.origin)
        image.SetSpacing(*self.spacing)
        for name, layer in layers.items():
            add_array(image.GetPointData(), name, layer[::-1].astype(np.float32).ravel())
            image.GetPointData().SetActiveScalars(name)
        return image


def cleaned_to_vtk(frames: Frames, camera: int, cleaned: CleanImages) -> Any:
    """The first exposure, with the camera's estimates in field data."""
    screen = Screen.of(frames, camera)
    raw = frames.images[camera][0]
    image = screen.image(raw=raw, used=cleaned.flags[0] != MASKED, cleaned=cleaned.images[0])
    for name, value in {"blob_size": cleaned.sigmas.mean(), "noise": cleaned.noise, "peaks": cleaned.peaks}.items():
        add_array(image.GetFieldData(), name, np.array([value], float))
    return image


def explanation_to_vtk(frames: Frames, camera: int, explanation: Explanation) -> tuple[Any, Any]:
    """The image, and the particles that fall on it, just in front."""
    screen = Screen.of(frames, camera)
    layers = {name: getattr(explanation, name) for name in ("cleaned", "predicted", "residual")}
    image = screen.image(raw=frames.images[camera][0], **layers)
    add_array(image.GetFieldData(), "explained", np.array([explanation.explained]))

    pixels = explanation.pixels
    pixels = pixels[((pixels > -0.5) & (pixels < np.array(screen.shape[:2]) - 0.5)).all(axis=1)]
    upright = np.c_[pixels[:, 0], screen.shape[1] - 1 - pixels[:, 1], np.full(len(pixels), 0.2)]
    dots = points_to_vtk(screen.origin + screen.spacing * upright)
    add_array(dots.GetPointData(), "pixel", pixels)
    return image, dots


def iterations_to_vtk(result: Any, all_columns: bool) -> Any:
    """A table of the energy and its terms at each iteration, from a result's field data.

    The column "energy" is the data term, which is all that results of version 0.2 hold. A chart draws every column
    at first, so the counts are left out unless wanted, and so is a term that is 0 throughout.
    """
    iterations = get_array(result.GetFieldData(), "iterations")
    if iterations is None or iterations.shape[1:] != (3,):
        raise InputError(
            "the input has no iterations. Give the particles or the flow of a solve that is not tomographic."
        )
    columns = dict(zip(("round", "energy", "particles"), iterations.T, strict=True))
    if not all_columns:
        columns = {"energy": columns["energy"]}
    terms = get_array(result.GetFieldData(), "energy_terms")
    if terms is not None and terms.shape == (len(iterations), len(Energy._fields)):
        named = zip(Energy._fields, terms.T, strict=True)
        columns |= {"total": terms.sum(axis=1)} | {name: term for name, term in named if all_columns or term.any()}
    table = vtkTable()
    for name, column in columns.items():
        add_array(table.GetRowData(), name, column)
    return table


def points_to_vtk(points: np.ndarray) -> Any:
    """A vtkPolyData with a vertex at each of the (N, 3) points."""
    dots = vtkPolyData()
    add_points(dots, points)
    dots.SetVerts(cells(np.arange(len(points) + 1)))
    return dots


def segments_to_vtk(segments: np.ndarray) -> Any:
    """A vtkPolyData with a line for each of the (N, 2, 3) pairs of ends."""
    lines = vtkPolyData()
    add_points(lines, segments.reshape(-1, 3))
    lines.SetLines(cells(np.arange(0, 2 * len(segments) + 1, 2)))
    return lines
