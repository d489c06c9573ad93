"""Photographs of a calibration target through known cameras, with the file that describes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np
from scipy import interpolate, ndimage
from scipy.spatial.transform import Rotation

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.files.atomic import replacing, write_text
from jointpiv.synthetic.plates import Plate

View = tuple[Camera, tuple[int, int]]  # a camera, and its sensor's (rows, columns)

_RAYS = 25  # along each side of the image; the mapping is smooth, so a quintic spline fills in between them
_SHARPEST = 0.55  # pixels: the sigma of the printed edges, which then do not alias
_FULL_SCALE = 230  # grey values of white in the brightest light


@dataclass(frozen=True)
class Scene:
    """A `plate` at some `depths`, or else in so many free `poses`, which are tilted and moved by up to `reach`.

    blur     the lens's sigma, in pixels
    noise    in grey values of 255
    clutter  whether there are glare, screws, stains on the lens and a rod across the plate
    """

    plate: Plate
    depths: Sequence[float] = ()
    poses: int = 0
    reach: float = 1.0
    blur: float = 0.6
    noise: float = 1.0
    clutter: bool = False
    seed: int = 0

    @property
    def placings(self) -> np.ndarray:
        """(photographs, 3, 4) maps from the plate to the world. The first free pose is the identity."""
        placings = np.tile(np.eye(3, 4), (self.poses or len(self.depths) or 1, 1, 1))
        if self.depths:
            placings[:, 2, 3] = self.depths
        rng = np.random.default_rng([self.seed, 0])
        for placing in placings[1 : self.poses]:
            placing[:, :3] = Rotation.from_rotvec(rng.uniform(-0.35, 0.35, 3)).as_matrix()
            placing[:, 3] = self.reach * rng.uniform(-1, 1, 3) * (0.5, 0.5, 1)
        return placings

    def photograph(self, view: View, number: int, camera: int = 0) -> np.ndarray:
        """(rows, columns) uint8: the plate before a textured wall, in uneven light."""
        rows, columns = np.indices(view[1]) / max(view[1])
        own = np.random.default_rng([self.seed, 1, camera])
        image = 0.35 + 0.6 * ndimage.gaussian_filter(own.normal(size=view[1]), 2.5)
        pose = self.placings[number]
        for level in self.plate.levels:
            x, y = _on_plane(view, pose, level, self.plate) / self.plate.spacing
            pixel = np.linalg.norm(
                [np.gradient(coordinate[:: len(coordinate) // 4, :: len(coordinate) // 4]) for coordinate in (x, y)],
                2,
                axis=(0, 1),
            )
            reflectance, there = self.plate.face(level, x, y, _SHARPEST * np.median(pixel) / (len(x) // 4))
            if self.clutter:
                for column, row in self.plate.bounds + np.array([[0.45, 1.4], [-1.4, -0.45]]):
                    reflectance[np.hypot(x - column, y - row) < 0.22] = 0.6
            image += there * (reflectance - image)
        image *= 0.75 + 0.25 * np.cos(3 * columns + 2 * rows + camera)
        if self.clutter:
            _spoil(image, columns, rows, own)
        image = _FULL_SCALE * ndimage.gaussian_filter(image, self.blur)
        image += np.random.default_rng([self.seed, 2, camera, number]).normal(0, self.noise, image.shape)
        return np.clip(np.rint(image), 0, 255).astype(np.uint8)

    def write(self, folder: Path, views: Sequence[View], name: str = "target.toml") -> Path:
        """Write the photographs into target/, and the file that describes them, whose path is returned."""
        plate = self.plate
        lines = ["[target]", f'pattern = "{plate.pattern}"']
        if plate.pattern == "points":
            _write_rows(folder / "target" / "points.txt", plate.points)
            lines.append('points = "target/points.txt"')
        else:
            lines += [f"spacing = {plate.spacing!r}", *[f"step = {plate.step!r}"] * bool(plate.step)]
            lines += [f"depths = {list(self.depths)}"] * bool(self.depths)
        for k, view in enumerate(views, 1):
            for number in range(len(self.placings)):
                with replacing(folder / "target" / f"cam{k}_{number}.png") as draft:
                    draft.write_bytes(imagecodecs.png_encode(self.photograph(view, number, k)))
            lines += ["", "[[camera]]", f'target_images = "target/cam{k}_*.png"']
            if plate.pattern == "points":
                wanted = np.array([[-4, -3], [4, -3], [4, 3], [-4, 3], [1, 0], [-1, -2]]) * plate.spacing
                hinted = plate.points[np.linalg.norm(plate.points[:, :2] - wanted[:, None], axis=2).argmin(axis=1)]
                _write_rows(folder / "target" / f"hints{k}.txt", np.c_[view[0].project(hinted).round(), hinted])
                lines.append(f'hints = "target/hints{k}.txt"')
        write_text(folder / name, "\n".join([*lines, ""]))
        return folder / name


def _write_rows(path: Path, rows: np.ndarray) -> None:
    write_text(path, "".join(" ".join(f"{value:.9g}" for value in row) + "\n" for row in rows))


def _on_plane(view: View, pose: np.ndarray, level: float, plate: Plate) -> np.ndarray:
    """(2, rows, columns) the X and Y on the plate that each pixel sees, in the plane of one level."""
    camera, shape = view
    rows, columns = (np.linspace(0, count - 1, _RAYS) for count in shape)
    pixels = np.stack(np.meshgrid(columns, rows), axis=2).reshape(-1, 2)

    def world(places: np.ndarray) -> np.ndarray:
        return places @ pose[:, :2].T + level * pose[:, 2] + pose[:, 3]

    markers = plate.points[:, :2]
    back = fit_pinhole(np.c_[camera.project(world(markers)), np.zeros(len(markers))], markers)
    places = back.project(np.c_[pixels, np.zeros(len(pixels))])
    for _ in range(6):
        jacobians = camera.jacobian(world(places)) @ pose[:, :2]
        places += np.linalg.solve(jacobians, (pixels - camera.project(world(places)))[..., None])[..., 0]
    splines = (
        interpolate.RectBivariateSpline(rows, columns, coordinate.reshape(_RAYS, -1), kx=5, ky=5)
        for coordinate in places.T
    )
    return np.array([spline(*map(np.arange, shape)) for spline in splines])


def _spoil(image: np.ndarray, columns: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> None:
    """Add glare, a rod and stains, which stay in one place in a camera."""
    x, y = rng.uniform(0.15, 0.3, 2)
    image += 1.2 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 0.06**2)
    image[np.abs(columns - rng.uniform(0.72, 0.8) - 0.1 * (rows - 0.4)) < 0.012] = 0.3
    for x, y in rng.uniform(0.1, 0.8, (6, 2)):
        image *= 1 - 0.6 * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 0.005**2)
