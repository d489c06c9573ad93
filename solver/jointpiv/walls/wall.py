"""A wall, as the user declares it. Lengths are in world units."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jointpiv.compute.digest import digest_arrays
from jointpiv.errors import InputError, suggestion
from jointpiv.volume import Volume
from jointpiv.walls.surface import Surface

FACES = ("x_min", "x_max", "y_min", "y_max", "z_min", "z_max")
_TOUCHING = 0.1  # of the volume's longest side: a body that near still bounds the flow, or casts a shadow into it


@dataclass(frozen=True, kw_only=True)
class Wall:
    """A `face` of the volume, such as "y_min", or the `surface` of an opaque body.

    slip      whether the fluid slides along it freely, and does not stick to it
    velocity  (x, y, z) of its material, as of a belt, in world units per time unit; its place stays the same
    """

    face: str | None = None
    surface: Surface | None = None
    slip: bool = False
    velocity: Sequence[float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if (self.face is None) == (self.surface is None):
            raise InputError("a wall is either a face of the volume or a surface. Give one of the two.")
        if self.surface is not None and not isinstance(self.surface, Surface):
            raise InputError(f"a wall's surface is {self.surface!r}. Give what jointpiv.read_surface returns.")
        if self.face is not None:
            face = str(self.face).strip().lower().replace("-", "_").replace(" ", "_")
            if face not in FACES:
                raise InputError(f"a wall's face cannot be '{self.face}'. {suggestion(face, FACES)}")
            object.__setattr__(self, "face", face)
        if not isinstance(self.slip, bool | np.bool_):
            raise InputError(f"a wall's slip is {self.slip!r}. Give true or false, without quotes.")
        given = list(self.velocity) if isinstance(self.velocity, Sequence | np.ndarray) else []
        if len(given) != 3 or not all(
            isinstance(component, numbers.Real) and np.isfinite(component) for component in given
        ):
            raise InputError(f"a wall's velocity is {self.velocity!r}. Give three finite numbers, [x, y, z].")
        object.__setattr__(self, "slip", bool(self.slip))
        object.__setattr__(self, "velocity", tuple(map(float, given)))


def name_of(wall: Wall) -> str:
    """What messages and tables call a wall."""
    return str(wall.face) if wall.surface is None else wall.surface.name


def wall_facts(walls: Sequence[Wall]) -> list[object]:
    """JSON values that differ if the walls do."""
    shapes = [wall.surface and digest_arrays(wall.surface.vertices, wall.surface.triangles).hex() for wall in walls]
    return [(name_of(wall), wall.slip, wall.velocity, shape) for wall, shape in zip(walls, shapes, strict=True)]


def axis_and_side(wall: Wall) -> tuple[int, int]:
    """Return the axis across a face, and 0 for the lower side or 1 for the upper."""
    return divmod(FACES.index(str(wall.face)), 2)


def check_walls(walls: Sequence[Wall], volume: Volume) -> None:
    """Raise an InputError for a face that is named twice, or a body that does not bound the fluid in the volume."""
    if not all(isinstance(wall, Wall) for wall in walls):
        raise InputError("the walls must be a list of jointpiv.Wall. Make one for each face or surface.")
    faces = [wall.face for wall in walls if wall.face]
    if twice := [face for face in faces if faces.count(face) > 1]:
        raise InputError(f"the face {twice[0]} is declared a wall twice. Leave one out.")
    for surface in (wall.surface for wall in walls if wall.surface is not None):
        if not len(surface.within(volume.grown(_TOUCHING * volume.size.max()))):
            covers = surface.distances(volume.centre[None])[0] < 0
            spans = [
                "from [{:g}, {:g}, {:g}] to [{:g}, {:g}, {:g}]".format(*low, *high)
                for low, high in ((surface.vertices.min(0), surface.vertices.max(0)), (volume.min, volume.max))
            ]
            raise InputError(
                f"{surface.name}: the body {'fills' if covers else 'lies outside'} the whole volume. It reaches "
                f"{spans[0]}, and the volume {spans[1]}. Give it in the calibration's units and coordinates."
            )
