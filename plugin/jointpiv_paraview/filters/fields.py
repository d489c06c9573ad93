"""Filters that work on any points or images with velocities: ours, or another tool's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jointpiv
from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.cache import Cache
from jointpiv_paraview.executive import Announcement
from jointpiv_paraview.properties import FLUID, Port, Property, fluid_or, setting_properties
from jointpiv_paraview.upstream import Upstream, step_at

_FIELD = Port("Input", "vtkImageData", "An image with a vector array on its points or cells.")


class JointPIVFlowFromParticles(Algorithm):
    """Fits a smooth, divergence-free flow to any points with velocities, such as your own tracks."""

    label = "JointPIV Flow From Particles"
    inputs = (Port("Input", "vtkPointSet", "Points with a velocity array."),)
    outputs = (Port("Flow", "vtkImageData", "The flow over their bounds."),)
    properties = setting_properties("grid_spacing", "smoothness", "divergence", "prior")
    chooses_vectors = True

    def __init__(self) -> None:
        super().__init__()
        self._layout: Any = None
        self._cache = Cache()

    def layout(self, source: Any) -> Any:
        from jointpiv.export.vtk.datasets import particles_from_vtk
        from jointpiv.pipeline import grid_around

        self._layout = None
        spacing = self.settings(jointpiv.Settings()).grid_spacing
        self._layout = grid_around(particles_from_vtk(source).positions, None, spacing)
        return self._layout

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import grid_to_vtk, particles_from_vtk

        if self._layout is None:
            return [None]
        # Every time step gets the grid that was announced.
        settings = replace(self.settings(jointpiv.Settings()), grid_spacing=float(self._layout.spacing.max()))
        volume = self._layout.volume
        name = self.vectors()[0]

        def fitted() -> Sequence[Any]:
            particles = particles_from_vtk(inputs[0], name)
            flow = jointpiv.flow_from_particles(particles, volume, settings, progress=self.report_progress)
            if not flow.reliable:
                self.messages.warn("the flow is unreliable, as the particles are that it comes from.")
            return [grid_to_vtk(flow)]

        return self._cache.get_or_compute(inputs, (settings, name, volume.min.tolist(), volume.max.tolist()), fitted)


class JointPIVDivergenceFree(Algorithm):
    """Replaces a vector field on any image by the nearest one that has no divergence in any cell."""

    label = "JointPIV Divergence Free"
    can_be_aborted = False
    inputs = (_FIELD,)
    outputs = (Port("Flow", "vtkImageData", "The same image, with that array projected."),)
    chooses_vectors = True

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.vector_field import VectorField

        field = VectorField(inputs[0], *self.vectors())
        return [field.replaced(jointpiv.project_divergence_free(field.grid()))]


class JointPIVPressure(Algorithm):
    """Adds the pressure, with a mean of zero, to a flow from tracks or to any time-resolved series of velocities."""

    label = "JointPIV Pressure"
    inputs = (_FIELD,)
    outputs = (Port("Pressure", "vtkImageData", "The same image, with the array pressure."),)
    properties = (
        FLUID,
        Property("Density", 1.0, "The fluid's density.", unit="mass per cubic world unit", least=None),
        Property("Viscosity", 0.0, "The dynamic viscosity.", unit="mass per world unit and time unit"),
    )
    chooses_vectors = True

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.vector_field import VectorField
        from jointpiv.pipeline import neighbouring

        field = VectorField(inputs[0], *self.vectors())
        upstream = Upstream(self)
        neighbours = {}
        if field.needs_neighbours() and upstream.times:
            step = step_at(upstream.times, time)
            with upstream.visiting():
                for other in neighbouring(upstream.times, step):
                    if (image := upstream.at(other)) is not None:
                        neighbours[other - upstream.times[step]] = VectorField(image, *self.vectors()).grid()
        fluid = fluid_or(self.values, "Density"), fluid_or(self.values, "Viscosity")
        pressure = jointpiv.pressure(field.grid(), *fluid, neighbours=neighbours)
        if not pressure.reliable:
            self.messages.warn("the pressure is unreliable, as a flow is that it comes from.")
        return [field.with_pressure(pressure)]


class JointPIVLoads(Algorithm):
    """Gives the shear stress on a flow's walls. After JointPIV Pressure, it also gives the pressure and the force."""

    label = "JointPIV Loads"
    can_be_aborted = False
    inputs = (Port("Input", "vtkImageData", "A flow that was solved with walls.", field_components=3),)
    outputs = (Port("Loads", "vtkPolyData", "The walls, with the cell arrays wall_shear_stress and pressure."),)
    properties = (
        FLUID,
        Property("Viscosity", 1.0, "The dynamic viscosity.", unit="mass per world unit and time unit", least=None),
    )
    estimates = ("force", "pressure_force", "viscous_force")

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import loads_to_vtk
        from jointpiv.export.vtk.vector_field import VectorField

        field = VectorField(inputs[0], "velocity")
        loads = jointpiv.wall_loads(field.grid(), fluid_or(self.values, "Viscosity"), field.pressure())
        for doubt in {load.doubt: None for load in loads if load.doubt}:
            self.messages.warn(doubt)
        return [loads_to_vtk(loads)]


class JointPIVStatistics(Algorithm):
    """Gives the mean flow and the Reynolds stresses over all time steps. Unreliable steps are left out."""

    label = "JointPIV Statistics"
    inputs = (_FIELD,)
    outputs = (Port("Statistics", "vtkImageData", "The mean as velocity, and reynolds_stress."),)
    chooses_vectors = True

    def announce(self) -> Announcement:
        return Announcement(times=())

    def accepts(self, data: Any) -> bool:
        return True  # other time steps may have a flow

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import statistics_to_vtk
        from jointpiv.export.vtk.vector_field import VectorField
        from jointpiv.pipeline import Statistics

        upstream = Upstream(self)
        statistics = Statistics()
        like = None
        with upstream.visiting():
            for n, step_time in enumerate(upstream.times):
                if not self.report_progress(n / len(upstream.times), f"time step {n}"):
                    raise jointpiv.Cancelled
                image = upstream.at(step_time)
                if image is not None and (field := VectorField(image, *self.vectors())).is_reliable():
                    like = field
                    statistics.add(field.grid(along_axes=False))
        if statistics.flows < 2:
            raise jointpiv.InputError("statistics need two or more time steps with a reliable flow. Give a series.")
        if statistics.flows < len(upstream.times):
            self.messages.warn(f"only {statistics.flows} of the {len(upstream.times)} time steps have a reliable flow.")
        return [statistics_to_vtk(statistics, like)]
