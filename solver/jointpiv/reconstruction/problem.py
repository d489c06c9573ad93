"""From frames in world units and grey values, to what the solver works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jointpiv import limits
from jointpiv.cameras import coverage
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.rig import depth_axis, fit_rig, rig_samples
from jointpiv.energy.observations import SKIN, Observations
from jointpiv.errors import error_context
from jointpiv.flow.field import USUAL_REACH
from jointpiv.flow.grid import GridSpec, flow_grid
from jointpiv.flow.seeding import mean_spacing
from jointpiv.images.binning import binned
from jointpiv.images.cropping import Cropping
from jointpiv.imaging.domain import lit_domain
from jointpiv.psf.choice import first_psf
from jointpiv.recording.frames import Frames
from jointpiv.recording.survey import clean_frames, count_particles
from jointpiv.selfcal.agreement import CameraAgreement
from jointpiv.selfcal.correction import CameraCorrection
from jointpiv.settings import Settings
from jointpiv.units import Units
from jointpiv.walls.shadows import NO_SHADOWS

_WIDEST_UNBINNED = 1.7  # sigma in pixels; it leaves a tenth below the widest that can be drawn, for defocus
_MOST_TRAVEL = 0.1  # of the domain's longest side; a small one's cameras are not calibrated farther out
_IMAGE_RADIUS = 4  # pixels around the footprint, so that a particle on its rim is seen whole


@dataclass(frozen=True)
class Problem:
    """Observations in the solver's units, and the way back from them to the world.

    units             between voxels and the world
    cropping          between the observations' pixels and the sensors'
    gains             what a grey value of each camera's last exposure counts for
    cameras           the world's, as they were given
    correction        what self-calibration has added to them so far; the observations' rig has it
    agreement         of the cameras as they were given
    particle_spacing  a first guess of the distance between particles, in voxels
    grid              on which the flow is wanted
    seen_share        of the volume, that enough cameras see
    is_gaussian       whether the recording's first pair has shown that the particle images need no free shape
    """

    observations: Observations
    units: Units
    cropping: Cropping
    gains: list[float]
    cameras: list[Camera]
    correction: CameraCorrection
    agreement: CameraAgreement
    particle_spacing: float
    grid: GridSpec
    seen_share: float
    is_gaussian: bool = False

    @property
    def particle_images(self) -> float:
        """About how many distinct ones a camera shows."""
        return float(np.prod(self.observations.volume.size) / self.particle_spacing**3)

    def corrected_cameras(self, correction: CameraCorrection) -> list[Camera]:
        """The world's cameras, with a correction that was found in these observations."""
        return correction.applied_to(self.cameras, self.units, self.cropping.binning)


def flow_grid_of(frames: Frames, settings: Settings) -> GridSpec | None:
    """The grid on which a solve of these frames will give its flow. A single exposure has none."""
    if frames.exposures == 1:
        return None
    with error_context(frames.source):
        count = frames.particle_count or count_particles(clean_frames(frames))
        return flow_grid(frames.volume, count, settings.grid_spacing, frames.walls)


def build_problem(frames: Frames, cameras: Sequence[Camera], settings: Settings) -> Problem:
    """Clean, bin and crop the frames' images, and express `cameras` in the solver's units. Nothing is corrected yet."""
    world = frames.volume
    seen_share = coverage.seen_share(cameras, [images.shape for images in frames.images], world)
    cleaned = clean_frames(frames)
    grid = flow_grid(world, frames.particle_count or count_particles(cleaned), settings.grid_spacing, frames.walls)
    sigma = settings.blob_size or float(np.median([camera.sigmas for camera in cleaned]))
    binning = int(np.ceil(sigma / _WIDEST_UNBINNED))
    cleaned = [binned(camera, binning) for camera in cleaned]
    units = Units(world.centre, binning * coverage.pixel_size(cameras, world), frames.dt)
    volume = units.box(world)
    count = count_particles(cleaned)
    limits.refuse_above(count, limits.MOST_PARTICLES, "particles", "Solve the volume in parts.")

    def project(points: np.ndarray) -> list[np.ndarray]:
        return [(camera.project(units.to_world(points)) - (binning - 1) / 2) / binning for camera in cameras]

    geometry = grid.geometry(units)
    lit = lit_domain(volume, cleaned, project)
    domain = (lit if geometry is None else geometry.bounded(lit)).grown(SKIN)
    samples = rig_samples(domain.grown(min(USUAL_REACH, _MOST_TRAVEL * domain.size.max())))
    pixels = project(samples)
    shapes = [camera.images.shape for camera in cleaned]
    windows = [
        coverage.footprint(of_camera, shape, _IMAGE_RADIUS) for of_camera, shape in zip(pixels, shapes, strict=True)
    ]
    cropping = Cropping(windows, binning)
    # Rounded, so that the world's unit and origin do not reach the solver as round-off.
    rig = fit_rig(
        samples, [np.round(of_camera + shift, 6) for of_camera, shift in zip(pixels, cropping.shifts, strict=True)]
    )

    sigmas = [np.full(2, sigma / binning) if settings.blob_size else camera.sigmas for camera in cleaned]
    separations = np.array([camera.separation for camera in cleaned]) * (not settings.blob_size)
    images = cropping.stack([camera.images for camera in cleaned])
    observations = Observations(
        images=images,
        flags=cropping.stack([camera.flags for camera in cleaned]),
        rig=rig,
        psf=first_psf(volume, np.array(sigmas), separations, frames.exposures, depth_axis(rig)),
        volume=volume,
        domain=domain,
        noise=np.array([camera.noise for camera in cleaned] * frames.exposures),
        background_free=all(camera.background_free for camera in cleaned),
        geometry=geometry,
        shadows=NO_SHADOWS if geometry is None else geometry.shadows(rig.matrices, images.shape[1:], domain),
    )
    return Problem(
        observations=observations,
        units=units,
        cropping=cropping,
        gains=[camera.gain for camera in cleaned],
        cameras=list(cameras),
        correction=CameraCorrection(rig, volume, domain),
        agreement=CameraAgreement(observations, cropping.shifts),
        particle_spacing=mean_spacing(count, volume),
        grid=grid,
        seen_share=seen_share,
    )
