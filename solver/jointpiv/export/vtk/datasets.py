"""Particles and tracks as vtkPolyData, and grids as vtkImageData."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkPolyData

from jointpiv.analysis.statistics import Statistics
from jointpiv.errors import InputError
from jointpiv.export.vtk.arrays import (
    add_array,
    add_json,
    add_points,
    add_text,
    add_units,
    blank,
    cells,
    flattened,
    get_array,
    get_units,
    id_array,
    is_reliable,
    lengths,
    mark_unreliable,
    vector_name,
)  # fmt: skip
from jointpiv.export.vtk.surfaces import add_walls, triangles_to_vtk
from jointpiv.export.vtk.vector_field import VectorField
from jointpiv.flow.rounding import rounded
from jointpiv.outputs import Grid, Loads, Particles, Report, Tracks

_POINT_ARRAYS = {
    "velocity": "velocities",
    "intensity": "intensities",
    "uncertainty": "uncertainties",
    "support": "support",
    "acceleration": "accelerations",
}
_LOAD_ARRAYS = {"wall_shear_stress": "shear_stresses", "uncertainty": "uncertainties", "pressure": "pressures"}
FORCES = ("force", "pressure_force", "viscous_force")


def particles_to_vtk(particles: Particles, report: Report | None = None) -> Any:
    """One vertex per particle, with the velocity as the active vectors."""
    cloud = vtkPolyData()
    add_points(cloud, particles.positions)
    cloud.SetVerts(cells(np.arange(len(particles) + 1)))
    if particles.ids is not None:
        (ids := id_array(particles.ids)).SetName("id")
        cloud.GetPointData().SetGlobalIds(ids)  # ParaView's pathline filter follows these unless told otherwise
    for name, attribute in _POINT_ARRAYS.items():
        if (values := getattr(particles, attribute)) is not None:
            add_array(cloud.GetPointData(), name, values)
    cloud.GetPointData().SetActiveVectors("velocity")
    cloud.GetPointData().SetActiveScalars("intensity")
    return _with_report(add_units(cloud, particles.units), report, particles.reliable)


def particles_from_vtk(dataset: Any, velocity: str | None = None) -> Particles:
    """From any point set. Without a name, the velocity is the array of that name or else the active vectors."""
    if not dataset.GetNumberOfPoints():
        return Particles(np.empty((0, 3)))
    intensities = get_array(dataset.GetPointData(), "intensity")
    name = vector_name(dataset.GetPointData(), velocity)
    velocities = None if name is None else get_array(dataset.GetPointData(), name)
    positions = vtk_to_numpy(dataset.GetPoints().GetData())
    return Particles(positions, velocities, intensities, reliable=is_reliable(dataset), units=get_units(dataset))


def grid_to_vtk(grid: Grid, report: Report | None = None) -> Any:
    """A flow gets the active vectors "velocity", and a tomogram the active scalars "intensity"."""
    image = vtkImageData()
    image.SetDimensions(grid.values.shape[:3])
    image.SetOrigin(*grid.origin)
    image.SetSpacing(*grid.spacing)
    if grid.values.ndim == 4:
        add_array(image.GetPointData(), "velocity", velocities := flattened(grid.values))
        speeds = lengths(velocities)
        if grid.uncertainty is not None:
            speeds = rounded(speeds, flattened(grid.uncertainty))
        add_array(image.GetPointData(), "speed", speeds)
        image.GetPointData().SetActiveVectors("velocity")
        image.GetPointData().SetActiveScalars("speed")  # so that ParaView colours and scales at once
    else:
        add_array(image.GetPointData(), "intensity", flattened(grid.values))
        image.GetPointData().SetActiveScalars("intensity")
    for name in ("support", "vorticity", "q_criterion", "acceleration", "uncertainty", "unmatched", "wall_distance"):
        if (values := getattr(grid, name)) is not None:
            add_array(
                image.GetPointData(), name, flattened(values.astype(np.uint8) if values.dtype == bool else values)
            )
    blank(image, grid.blanked)
    add_walls(image.GetFieldData(), grid.walls)
    if grid.wall_gaps:
        add_json(image.GetFieldData(), "wall_gaps", grid.wall_gaps)
    return _with_report(add_units(image, grid.units), report, grid.reliable)


def tracks_to_vtk(tracks: Tracks) -> Any:
    """One line per unbroken track. Its cell has its id and its number of points."""
    lines = vtkPolyData()
    bounds = tracks.bounds
    add_points(lines, tracks.positions)
    lines.SetLines(cells(bounds))
    arrays = {
        "id": tracks.ids,
        "time": tracks.times,
        "velocity": tracks.velocities,
        "acceleration": tracks.accelerations,
    }
    for name, values in (arrays | {"speed": lengths(tracks.velocities)}).items():
        add_array(lines.GetPointData(), name, values)
    if tracks.reliable is not None:
        add_array(lines.GetPointData(), "reliable", tracks.reliable.astype(np.uint8))
    add_array(lines.GetCellData(), "id", tracks.ids[bounds[:-1]])
    add_array(lines.GetCellData(), "length", np.diff(bounds).astype(np.int32))
    lines.GetPointData().SetActiveVectors("velocity")
    lines.GetPointData().SetActiveScalars("speed")
    return add_units(lines, tracks.units)


def tracks_from_vtk(dataset: Any) -> Tracks:
    """From any point set with the arrays id and time, in either case. It has no velocities, accelerations or dt."""
    data = dataset.GetPointData()
    names = {str(data.GetArrayName(n)).lower(): data.GetArrayName(n) for n in range(data.GetNumberOfArrays())}
    ids, times = (get_array(data, names.get(name, name)) for name in ("id", "time"))
    if ids is None or times is None or ids.ndim > 1 or times.ndim > 1:
        raise InputError(
            "tracks need the points of all frames at once, with one number each in the point arrays id and time. "
            "Open them with JointPIV Track Reader, or name the arrays so."
        )
    unknown = np.broadcast_to(np.nan, (len(ids), 3))
    positions = vtk_to_numpy(dataset.GetPoints().GetData())
    return Tracks(ids, times, positions, unknown, unknown, np.nan, get_array(data, "reliable"), get_units(dataset))


def loads_to_vtk(loads: Sequence[Loads]) -> Any:
    """All walls as one surface, with cell arrays. The forces are in field data, with one row for each wall."""
    starts = np.cumsum([0, *(len(load.vertices) for load in loads)])
    triangles = np.concatenate([load.triangles + start for load, start in zip(loads, starts, strict=False)])
    surface = triangles_to_vtk(np.concatenate([load.vertices for load in loads]), triangles)
    numbers = np.arange(1, len(loads) + 1, dtype=np.int32)
    add_array(surface.GetCellData(), "wall", numbers.repeat([len(load.triangles) for load in loads]))
    for name, attribute in _LOAD_ARRAYS.items():
        if getattr(loads[0], attribute) is not None:
            values = np.concatenate([getattr(load, attribute) for load in loads])
            add_array(surface.GetCellData(), name, values.astype(np.float32))
    for name in FORCES:
        if getattr(loads[0], name) is not None:
            add_array(surface.GetFieldData(), name, np.array([getattr(load, name) for load in loads]))
    add_text(surface.GetFieldData(), "wall_names", [load.name for load in loads])
    if doubts := list(dict.fromkeys(load.doubt for load in loads if load.doubt)):
        mark_unreliable(surface, doubts)
    surface.GetCellData().SetActiveVectors("wall_shear_stress")
    surface.GetCellData().SetActiveScalars("pressure")
    return add_units(surface, loads[0].units)


def statistics_to_vtk(statistics: Statistics, like: VectorField | None = None) -> Any:
    """The mean as "velocity", on the grid of `like` or else the flows' own."""
    mean = statistics.mean
    stresses = statistics.stresses
    arrays = {
        "velocity": mean.values,
        "speed": np.linalg.norm(mean.values, axis=-1),
        "reynolds_stress": stresses,
        "turbulent_kinetic_energy": stresses[..., :3].sum(axis=-1) / 2,
        "samples": statistics.samples,
    }
    if mean.wall_distance is not None:
        arrays["wall_distance"] = mean.wall_distance
    image = (like or VectorField(grid_to_vtk(mean))).image_of(arrays)
    blank(image, mean.blanked)
    add_walls(image.GetFieldData(), mean.walls)
    return image


def _with_report(dataset: Any, report: Report | None, reliable: bool) -> Any:
    if not reliable:
        mark_unreliable(dataset)
    if report is not None:
        figures = {
            "explained": None if np.isnan(report.explained) else report.explained,
            "reliable": report.reliable,
            "ghost_share": report.ghost_share,
            "missed_share": report.missed_share,
            "unexplained_share": report.unexplained_share,
            "held_out_errors": report.held_out_errors,
            "disparity": report.disparity,
            "double_frame": report.double_frame or None,
            **report.chosen,
        }
        for name, value in figures.items():
            if value is not None:
                add_array(dataset.GetFieldData(), name, np.atleast_1d(np.array(value, float)))
        if report.iterations:
            add_array(dataset.GetFieldData(), "iterations", np.array(report.iterations, float))
        if report.energy_terms:
            add_array(dataset.GetFieldData(), "energy_terms", np.array(report.energy_terms, float))
        if report.warnings:
            add_text(dataset.GetFieldData(), "warnings", report.warnings)
    return dataset
