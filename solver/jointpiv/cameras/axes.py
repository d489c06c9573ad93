"""The model's own axes, in which the volume, the walls and all results are given in place of the calibration's.

    calibration's point = origin + x e_x + y e_y + z e_z

e_x and e_y are the user's directions, made perpendicular. e_z is e_x x e_y, or its opposite if the calibration's own
axes are left-handed as the cameras see them. The cameras are changed, so no result ever needs to be turned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.fitting import Calibration
from jointpiv.errors import InputError
from jointpiv.volume import Volume

_MOST_ASKEW = 5.0  # degrees off a right angle; directions between marked points are surer, so more is a slip


@dataclass(frozen=True)
class Axes:
    """The (3,) `origin`, and the (3, 3) `directions` with one unit vector in each row, in the calibration's axes."""

    origin: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, origin: ArrayLike, x_axis: ArrayLike, y_axis: ArrayLike) -> Axes:
        """For a right-handed calibration. `x_axis` is kept exactly. Neither needs to be of unit length."""
        x, y = (np.asarray(vector, float) for vector in (x_axis, y_axis))
        if not (x.any() and y.any()):
            raise InputError("an axis of [frame] is [0, 0, 0], which has no direction. Give one such as [1, 0, 0].")
        x, y = (vector / np.linalg.norm(vector) for vector in (x / abs(x).max(), y / abs(y).max()))
        if abs((angle := np.degrees(np.arccos(np.clip(x @ y, -1, 1)))) - 90) > _MOST_ASKEW:
            raise InputError(
                f"x_axis and y_axis are {angle:.0f} degrees apart. Give two directions at a right angle; each is the "
                "difference of two points on that axis."
            )
        y = y - (x @ y) * x
        y /= np.linalg.norm(y)
        return cls(np.asarray(origin, float), np.array([x, y, np.cross(x, y)]))

    def mirrored(self) -> Axes:
        """Return these axes with the opposite z."""
        return replace(self, directions=self.directions * [[1], [1], [-1]])

    def inverse(self) -> Axes:
        """The calibration's axes, in these."""
        return Axes(-self.directions @ self.origin, self.directions.T)

    def to_calibration(self, points: ArrayLike) -> np.ndarray:
        """(n, 3) points in these axes, in the calibration's."""
        return self.origin + np.asarray(points, float) @ self.directions

    def box_around(self, volume: Volume, either_z: bool = False) -> Volume:
        """The box in the calibration's axes that holds a volume in these, also if z may yet be mirrored."""
        both = (self, self.mirrored()) if either_z else (self,)
        corners = np.concatenate([axes.to_calibration(volume.lattice(2)) for axes in both])
        return Volume(corners.min(axis=0), corners.max(axis=0))

    def applied_to(self, calibration: Calibration) -> Calibration:
        """A calibration whose camera and markers are in these axes."""
        markers = calibration.markers
        return replace(
            calibration,
            camera=CameraInAxes(calibration.camera, self),
            markers=None if markers is None else np.c_[self.inverse().to_calibration(markers[:, :3]), markers[:, 3:]],
        )


class CameraInAxes(Camera):
    """pixel = base(origin + point @ directions)."""

    def __init__(self, base: Camera, axes: Axes) -> None:
        self.base = base
        self.origin = axes.origin
        self.directions = axes.directions

    def project(self, points: ArrayLike) -> np.ndarray:
        return self.base.project(self._in_base(points))

    def jacobian(self, points: ArrayLike) -> np.ndarray:
        return self.base.jacobian(self._in_base(points)) @ self.directions.T

    def _in_base(self, points: ArrayLike) -> np.ndarray:
        return self.origin + np.einsum("ni,ij->nj", np.atleast_2d(np.asarray(points, float)), self.directions)
