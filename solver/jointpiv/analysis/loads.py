"""What the fluid does to its walls, in world units.

    shear stress = viscosity * d(u - U)_t / dn,     force = integral of (shear stress - pressure * n) dA

U is the wall's velocity, t the part along the wall, and n its normal into the fluid. Both the slope and the pressure
come from a parabola through the values at the first few grid steps along n.

The shear stress is measured only if the flow still grows with the distance where it is first known: at one grid step,
or at the nearest particles if those lie further out. The parabola's difference from the straight line to there counts
as uncertainty.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.outputs import Grid, Loads
from jointpiv.volume import Volume
from jointpiv.walls.geometry import Geometry
from jointpiv.walls.surface import areas_of
from jointpiv.walls.wall import Wall, name_of

NO_WALLS = (
    "the flow has no walls, so there are no loads. Declare them under [[wall]] in the experiment file, or with "
    "JointPIV Body before the solve."
)
_EDGE = 2.0  # grid steps: the longest side of a triangle; the flow changes little over less
# Of the speed along the wall, from the first known distance to twice that. A linear layer has 2, and a logarithmic one
# about 1.1. At this value the parabola is still within a fifth of a tanh profile's slope.
_LEAST_GROWTH = 1.25
_SLOPE = (2.0, -0.5)  # of the values at one and two steps, for a parabola that is 0 at the wall
_AT_THE_WALL = (3.0, -3.0, 1.0)  # of those at one, two and three steps


def loads_on(wall: Wall, flow: Grid, viscosity: float, pressure: Grid | None) -> Loads:
    """On the part of one of the flow's walls that touches the fluid within the grid."""
    volume = Volume(flow.origin, flow.origin + flow.spacing * (np.array(flow.values.shape[:3]) - 1))
    geometry = Geometry(flow.walls, volume)
    corners = geometry.triangles(wall, volume, _EDGE * flow.spacing.max())
    corners = corners[np.linalg.norm(areas_of(corners), axis=1) > 0]
    others = [other for other in flow.walls if other is not wall]
    if others:
        corners = corners[~Geometry(others, volume).in_solid(corners.mean(axis=1))]
    areas = np.linalg.norm(areas_of(corners), axis=1, keepdims=True)
    normals = areas_of(corners) / areas
    steps = np.linalg.norm(normals * flow.spacing, axis=1, keepdims=True)
    places = [corners.mean(axis=1) + count * steps * normals for count in (1, 2, 3)]

    def combined(weights: tuple[float, ...], values: np.ndarray) -> np.ndarray:
        grid = replace(flow, values=values)
        return np.tensordot(weights, [grid.at(place) for place in places[: len(weights)]], 1)

    def along_wall(velocities: np.ndarray) -> np.ndarray:
        return velocities - normals * np.einsum("mi,mi->m", velocities, normals)[:, None]

    scale = viscosity * (not wall.slip) / steps
    stresses = scale * along_wall(combined(_SLOPE, flow.values - np.array(wall.velocity)))
    first = np.maximum(steps, flow.wall_gaps.get(name_of(wall), 0.0))
    near, far = (along_wall(flow.at(places[0] + (count * first - steps) * normals) - wall.velocity) for count in (1, 2))
    uncertainties = None
    if flow.uncertainty is not None:
        of_flow = scale[:, 0] * combined((1.0,), flow.uncertainty) * _SLOPE[0]
        uncertainties = np.hypot(of_flow, np.linalg.norm(stresses - scale * steps / first * near, axis=1))
    near_speed, far_speed = (areas[:, 0] @ np.linalg.norm(vectors, axis=1) for vectors in (near, far))
    doubt = ""
    if not (flow.reliable and (pressure is None or pressure.reliable)):
        doubt = "The loads are unreliable, as a flow is that they come from."
    elif not wall.slip and far_speed < _LEAST_GROWTH * near_speed:
        doubt = (
            f"The shear stress on {name_of(wall)} is unreliable, and likely too low: the layer at that wall is thinner "
            "than its distance from the nearest particles, or than the grid. Magnify the wall, and seed it better."
        )
    pressures = None if pressure is None else combined(_AT_THE_WALL, pressure.values)
    by_shear = (areas * stresses).sum(axis=0)
    by_pressure = None if pressures is None else -(areas * normals * pressures[:, None]).sum(axis=0)
    vertices, triangles = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return Loads(
        name_of(wall),
        vertices,
        triangles.reshape(-1, 3),
        stresses,
        uncertainties,
        pressures,
        by_shear,
        by_pressure,
        doubt,
    )
