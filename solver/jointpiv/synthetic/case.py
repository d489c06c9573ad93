"""A synthetic experiment: particles in a flow, cameras around them, and the images that those take."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import tifffile

from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.export.vtk.surfaces import VtkSurface
from jointpiv.files.atomic import replacing, write_text
from jointpiv.recording.frames import Frames
from jointpiv.synthetic.flows import FLOWS, Field, sphere_radius
from jointpiv.synthetic.laboratory import Laboratory
from jointpiv.synthetic.walls import WALL_FACES, as_obj, behind_sphere, sphere_surface
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall

VOXEL = 0.05  # millimetres, as in the paper
DT = 0.004  # seconds, as in the paper
_BRIGHTEST = 8000.0  # grey value of the brightest single particle
_MARGIN = 32  # pixels around the volume's outline
_SPHERE = "sphere.obj"


@dataclass(frozen=True)
class Case:
    """One voxel is imaged as one pixel.

    ppp       particles per pixel, counted as the paper does: per voxel of the volume's xy face
    size      of the volume, in voxels
    rig       "cross" puts the cameras on an ellipse (four make the paper's rig), "line" in one plane
    sigma     a particle image is exp(-d^2 / sigma^2), with peaks from 30 to 100 % of the brightest
    interval  the time step, as a multiple of the usual one
    noise     its standard deviation, as a share of the brightest peak; noisy images also get an uneven background
    sensor    (columns, rows), or None to fit the volume
    laboratory  real optics, tracers and noise, in place of `sigma` and `noise`
    declared  whether the experiment names the flow's walls
    """

    ppp: float = 0.05
    size: tuple[int, int, int] = (384, 256, 352)
    flow: str = "turbulence"
    cameras: int = 4
    rig: str = "cross"
    sigma: float = 1.0
    interval: float = 1.0
    noise: float = 0.0
    exposures: int = 2
    sensor: tuple[int, int] | None = None
    seed: int = 0
    laboratory: Laboratory | None = None
    declared: bool = False

    @property
    def volume(self) -> Volume:
        return Volume(np.multiply(self.size, -VOXEL / 2), np.multiply(self.size, VOXEL / 2))

    @property
    def dt(self) -> float:
        return DT * self.interval

    @property
    def radius(self) -> float:
        """The radius of the opaque sphere around the origin, or 0 if there is none."""
        return VOXEL * sphere_radius(np.array(self.size, float)) * (self.flow == "sphere")

    @property
    def walls(self) -> list[Wall]:
        """The walls that are declared."""
        walls = [Wall(face=face) for face in WALL_FACES.get(self.flow, ())]
        if self.radius:
            walls.append(Wall(surface=VtkSurface(*sphere_surface(self.radius), _SPHERE), slip=True))
        return walls if self.declared else []

    def in_fluid(self, points: np.ndarray) -> np.ndarray:
        """Return those of (n, 3) points that are not in the sphere."""
        return points[np.linalg.norm(points, axis=1) >= self.radius]

    @cached_property
    def _field(self) -> Field:
        return FLOWS[self.flow](np.array(self.size, float), np.random.default_rng([self.seed, 0]))

    def velocity(self, points: np.ndarray, frame: float = 0) -> np.ndarray:
        """The true (n, 3) velocity at (n, 3) world points. It is the same at every frame."""
        return self._field(points / VOXEL) * (VOXEL / DT)

    @cached_property
    def tracks(self) -> np.ndarray:
        """(exposures, n, 3) true positions."""
        count = round(self.ppp * self.size[0] * self.size[1])
        tracks = [
            self.in_fluid(np.random.default_rng([self.seed, 1]).uniform(self.volume.min, self.volume.max, (count, 3)))
        ]
        while len(tracks) < self.exposures:
            tracks.append(tracks[-1] + self.dt * self.velocity(tracks[-1]))
        return np.array(tracks)

    @cached_property
    def views(self) -> list[tuple[PinholeCamera, tuple[int, int]]]:
        """Each camera, and its sensor's (rows, columns)."""
        if self.rig == "line":
            angles = np.c_[np.linspace(-35, 35, self.cameras), np.zeros(self.cameras)]
        else:
            turns = 2 * np.pi * (np.arange(self.cameras) + 0.5) / self.cameras
            angles = np.sqrt(2) * np.c_[35 * np.cos(turns), 18 * np.sin(turns)]
        return [self._camera(*np.radians(angle)) for angle in angles]

    def _camera(self, yaw: float, pitch: float) -> tuple[PinholeCamera, tuple[int, int]]:
        forward = -np.array([np.sin(yaw) * np.cos(pitch), np.sin(pitch), np.cos(yaw) * np.cos(pitch)])
        right = np.array([np.cos(yaw), 0, -np.sin(yaw)])
        distance = 6 * self.volume.size.max()
        pose = np.c_[[right, np.cross(forward, right), forward], [0, 0, distance]]
        matrix = np.diag([distance / VOXEL, distance / VOXEL, 1]) @ pose
        outline = PinholeCamera(matrix).project(self.volume.lattice(2))
        columns, rows = self.sensor or (2 * (np.abs(outline).max(axis=0).astype(int) + _MARGIN)).tolist()
        matrix[:2] += np.outer([columns / 2, rows / 2], matrix[2])
        return PinholeCamera(matrix), (rows, columns)

    def images(self, camera: int) -> np.ndarray:
        """(exposures, rows, columns) uint16."""
        model, shape = self.views[camera]
        tracks = np.where(behind_sphere(self.tracks, self.radius, model)[..., None], np.nan, self.tracks)
        if self.laboratory is not None:
            pixels = np.array([model.project(np.nan_to_num(points)) for points in tracks])
            jacobians = np.array([view.jacobian(self.volume.centre)[0] for view, _ in self.views])
            pixels += self.laboratory.shakes(jacobians, self.exposures, self.seed)[:, camera, None]
            depths = tracks[..., 2] / self.volume.max[2]
            moves = self._moves(model) if self.laboratory.duty else None
            return self.laboratory.images(pixels, depths, shape, camera, self.seed, moves)
        peaks = np.random.default_rng([self.seed, 2]).uniform(0.3, 1, len(self.tracks[0]))
        images = np.empty((self.exposures, *shape))
        for image, points in zip(images, tracks, strict=True):
            lit = np.isfinite(points[:, 0])
            image[:] = render(model.project(points[lit]), peaks[lit], self.sigma, shape)
        if self.noise:
            rows, columns = np.indices(shape) / max(shape)
            images += 0.3 + 0.15 * np.sin(3 * rows + 2 * columns + camera)
            images += np.random.default_rng([self.seed, 3, camera]).normal(0, self.noise, images.shape)
        return np.clip(np.rint(_BRIGHTEST * images), 0, 65535).astype(np.uint16)

    def _moves(self, camera: PinholeCamera) -> np.ndarray:
        """Return the (exposures, n, 2) pixels per time step at which the particles cross a camera's image."""
        steps = [self.dt * self.velocity(points, frame) for frame, points in enumerate(self.tracks)]
        return np.array(
            [
                camera.project(points + step) - camera.project(points)
                for points, step in zip(self.tracks, steps, strict=True)
            ]
        )

    def frames(self) -> Frames:
        """The first pair, with the true cameras."""
        return Frames(
            [self.images(k)[:2] for k in range(self.cameras)],
            [model for model, _ in self.views],
            self.volume,
            self.dt,
            walls=self.walls,
        )

    def write(self, folder: Path, name: str = "experiment.toml") -> Path:
        """Write images, markers and the experiment file, whose path is returned."""
        low, high = (corner.round(9).tolist() for corner in (self.volume.min, self.volume.max))
        text = f"dt = {self.dt!r}\n\n[volume]\nmin = {low}\nmax = {high}\n"
        markers = self.volume.lattice(5)
        for k, (model, _) in enumerate(self.views, 1):
            for number, image in enumerate(self.images(k - 1)):
                with replacing(folder / f"cam{k}" / f"{number:04d}.tif") as draft:
                    tifffile.imwrite(draft, image)
            rows = (" ".join(f"{value:.5f}" for value in row) for row in np.c_[markers, model.project(markers)])
            write_text(folder / f"markers_cam{k}.txt", "\n".join(["X Y Z x y", *rows, ""]))
            text += f'\n[[camera]]\nimages = "cam{k}/*.tif"\ncalibration = "markers_cam{k}.txt"\n'
        for wall in self.walls:
            text += (
                f'\n[[wall]]\nface = "{wall.face}"\n'
                if wall.face
                else f'\n[[wall]]\nsurface = "{_SPHERE}"\nslip = true\n'
            )
        if self.radius:
            write_text(folder / _SPHERE, as_obj(*sphere_surface(self.radius)))
        write_text(folder / name, text)
        return folder / name


def render(pixels: np.ndarray, peaks: np.ndarray, sigma: float, shape: tuple[int, int]) -> np.ndarray:
    """The sum of Gaussian particle images at (n, 2) pixels."""
    image = np.zeros(shape[0] * shape[1])
    offsets = np.arange(-int(3.2 * sigma + 1), int(3.2 * sigma + 1) + 1)
    for part in np.array_split(np.arange(len(pixels)), 1 + len(pixels) // 100_000):
        columns, rows = np.rint(pixels[part]).astype(int).T[..., None] + offsets
        across = np.exp(-(((columns - pixels[part, :1]) / sigma) ** 2)) * ((columns >= 0) & (columns < shape[1]))
        down = (
            np.exp(-(((rows - pixels[part, 1:]) / sigma) ** 2)) * ((rows >= 0) & (rows < shape[0])) * peaks[part, None]
        )
        index = np.clip(rows[:, :, None] * shape[1] + columns[:, None, :], 0, image.size - 1)
        image += np.bincount(index.ravel(), (down[:, :, None] * across[:, None, :]).ravel(), image.size)
    return image.reshape(shape)
