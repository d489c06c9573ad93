"""From frames in world units and grey values, to the solver's scene."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jointpiv import limits
from jointpiv.cameras import coverage as geometry
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.corrected import CorrectedCamera
from jointpiv.cameras.polynomial import PolynomialCamera
from jointpiv.cameras.rig import fit_rig, rig_samples
from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.images.cleaning import CleanImages, Window, binned, binned_pixels
from jointpiv.psf.gaussian import NARROWEST, GaussianPsf
from jointpiv.psf.gaussian_kernels import BORDER
from jointpiv.reconstruction.domain import lit_domain
from jointpiv.reconstruction.grids import GridSpec, flow_grid
from jointpiv.recording.frames import Frames
from jointpiv.recording.survey import particle_count
from jointpiv.selfcal.correction import EXPONENTS, CameraCorrection
from jointpiv.settings import Settings
from jointpiv.units import Units

_WIDEST_UNBINNED = 1.7  # sigma, in pixels
_SKIN = 0.5  # voxels around the volume, so that a particle on a face is not pinned to it
_TRAVEL = 32.0  # voxels that a particle may leave the domain by and still be seen


@dataclass(frozen=True)
class Problem:
    """A scene, and the way back from it to the world.

    windows  the part of each camera's binned images that the scene holds
    gains    what a grey value of each camera's last exposure counts for
    binning  sensor pixels per scene pixel, along each axis
    spacing  a first guess of the distance between particles, in voxels
    layout   the grid on which the flow is wanted
    seen     the share of the volume that three cameras see
    agreed   whether the cameras were seen to agree about the particles
    """

    observations: Observations
    units: Units
    cameras: list[Camera]
    windows: list[Window]
    gains: list[float]
    binning: int
    spacing: float
    layout: GridSpec
    seen: float
    agreed: bool = False

    @property
    def shifts(self) -> np.ndarray:
        """(cameras, 2) what cropping added to each camera's pixels."""
        return _shifts(self.windows)

    def cropped(self, cameras: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Each camera's whole images and their state, laid out as the scene's are."""
        return _cropped([binned_pixels(*each, self.binning) for each in cameras], self.windows)

    def corrected_cameras(self, misalignment: CameraCorrection) -> list[Camera]:
        """The world's cameras, with a correction that was found in this scene."""
        if not misalignment.coefficients.any():
            return self.cameras
        frame = (
            self.units.to_world(self.observations.volume.centre),
            self.observations.volume.size / 2 * self.units.voxel,
        )
        corrections = [
            PolynomialCamera(EXPONENTS, self.binning * each, *frame)
            for each in misalignment.coefficients.swapaxes(0, 1)
        ]
        return [CorrectedCamera(*pair) for pair in zip(self.cameras, corrections, strict=True)]


def build_problem(
    frames: Frames, cleaned: Sequence[CleanImages], cameras: Sequence[Camera], settings: Settings, seen: float
) -> Problem:
    world = frames.volume
    layout = flow_grid(frames.volume, particle_count(frames, cleaned), settings)
    sigma = settings.blob_size or float(np.median([each.sigmas for each in cleaned]))
    binning = int(np.ceil(sigma / _WIDEST_UNBINNED))
    cleaned = [binned(each, binning) for each in cleaned]
    units = Units(world.centre, binning * geometry.pixel_size(cameras, world), frames.dt)
    volume = units.box(world)
    peaks = float(np.median([each.peaks for each in cleaned]))
    limits.refuse_above(peaks, limits.MOST_PARTICLES, "particles", "Solve the volume in parts.")

    def pixels(points: np.ndarray) -> list[np.ndarray]:
        return [(camera.project(units.to_world(points)) - (binning - 1) / 2) / binning for camera in cameras]

    domain = lit_domain(volume, cleaned, pixels).grown(_SKIN)
    samples = rig_samples(domain.grown(min(_TRAVEL, 0.1 * domain.size.max())))
    windows = [geometry.footprint(p, each.images.shape, 4) for p, each in zip(pixels(samples), cleaned, strict=True)]
    shifts = _shifts(windows)
    rig = fit_rig(samples, [np.round(p + shift, 6) for p, shift in zip(pixels(samples), shifts, strict=True)])
    images, state = _cropped([(each.images, each.state) for each in cleaned], windows)

    exposures = len(cleaned[0].images)
    sigmas = np.array(
        [np.full(2, sigma / binning) if settings.blob_size else each.sigmas for each in cleaned] * exposures
    )
    psf = GaussianPsf.uniform(volume, np.maximum(sigmas, NARROWEST))
    noise = np.array([each.noise for each in cleaned] * exposures)
    observations = Observations(
        images, state, rig, psf, volume, domain, noise, all(each.background_free for each in cleaned)
    )
    spacing = float(np.prod(volume.size) / peaks) ** (1 / 3)
    return Problem(
        observations, units, list(cameras), windows, [each.gain for each in cleaned], binning, spacing, layout, seen
    )


def _shifts(windows: Sequence[Window]) -> np.ndarray:
    return BORDER - np.array([(columns.start, rows.start) for rows, columns in windows])


def _cropped(
    cameras: Sequence[tuple[np.ndarray, np.ndarray]], windows: Sequence[Window]
) -> tuple[np.ndarray, np.ndarray]:
    images, state = (
        _stacked([each[layer][:, rows, columns] for each, (rows, columns) in zip(cameras, windows, strict=True)])
        for layer in (0, 1)
    )
    return images, state


def _stacked(cameras: Sequence[np.ndarray]) -> np.ndarray:
    """Each camera's (exposures, rows, columns) -> (views, rows, columns), padded with zeros to one size."""
    rows, columns = np.max([each.shape[1:] for each in cameras], axis=0) + 2 * BORDER
    stack = np.zeros((len(cameras[0]), len(cameras), rows, columns), cameras[0].dtype)

    def place(k: int) -> None:
        stack[:, k, BORDER : BORDER + cameras[k].shape[1], BORDER : BORDER + cameras[k].shape[2]] = cameras[k]

    thread_map(place, range(len(cameras)))
    return stack.reshape(-1, rows, columns)
