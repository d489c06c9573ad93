"""What docs/architecture.md promises: each addition is one new file, here extensions.py, and one changed line."""

from dataclasses import replace

import numpy as np
import pytest

import jointpiv
from extensions import MoffatPsf, NumpyFormat, SlipWall
from jointpiv.flow import estimator, spectral
from jointpiv.flow.prior import SPECTRA, Spectrum
from jointpiv.images import formats
from jointpiv.psf import choice
from jointpiv.synthetic.case import VOXEL
from jointpiv.synthetic.scoring import score
from support import SMALL


@pytest.mark.slow
def test_a_new_psf_explains_its_own_images_better_than_the_gaussian(monkeypatch):
    case = replace(SMALL, ppp=0.02)
    psf = MoffatPsf(np.ones((1, 2)))
    count = len(case.tracks[0])
    peaks = np.random.default_rng(0).uniform(0.4, 1, count).astype(np.float32)
    parameters = psf.parameters(np.zeros((count, 1, 3)), np.ones((count, 1)))[0]
    images = [np.zeros((2, *shape), np.float32) for _, shape in case.views]
    for (camera, _), exposures in zip(case.views, images, strict=True):
        for image, points in zip(exposures, case.tracks, strict=True):
            psf.subtract(image, camera.project(points), parameters, -peaks)
    frames = replace(case.frames(), images=images)
    gaussian = jointpiv.solve(frames, jointpiv.Settings(blob_size=1.0))

    monkeypatch.setattr(choice, "GaussianPsf", MoffatPsf)
    result = jointpiv.solve(frames, jointpiv.Settings(blob_size=1.0))
    found = score(case, result.particles, result.flow)
    assert min(found.precision, found.recall) > 99
    assert 1 - result.report.explained < (1 - gaussian.report.explained) / 2  # haze takes up its wings


def test_a_new_flow_term_acts_in_a_solve(frames, solved, monkeypatch):
    plane = np.c_[np.mgrid[-70:70:4, -55:55:4].reshape(2, -1).T, np.zeros(35 * 28)]
    fit_flow = spectral.fit_flow
    monkeypatch.setattr(
        spectral,
        "fit_flow",
        lambda flow, prior, terms, *rest: fit_flow(flow, prior, [*terms, SlipWall(plane, 1e3)], *rest),
    )
    one_prior = jointpiv.solve(frames, jointpiv.Settings(smoothness=solved.report.chosen["smoothness"]))
    held, free = (np.abs(result.flow.at(plane * VOXEL)).mean(axis=0) for result in (one_prior, solved))
    assert held[2] < 0.2 * free[2]
    assert held[:2] == pytest.approx(free[:2], rel=0.3)


def test_a_new_image_format_opens_a_recording(experiment, frames, monkeypatch):
    for k, images in enumerate(frames.images, 1):
        np.save(experiment.parent / f"cam{k}" / "both.npy", images)
    experiment.write_text(experiment.read_text().replace("*.tif", "*.npy"))
    with pytest.raises(jointpiv.InputError, match=r"is not an image of a known format: .*TIFF"):
        jointpiv.open_recording(experiment)
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, NumpyFormat])
    assert all(map(np.array_equal, jointpiv.open_recording(experiment)[0].images, frames.images))


def test_a_new_spectrum_gets_a_fitted_length(monkeypatch):
    monkeypatch.setitem(SPECTRA, "gauss", Spectrum(lambda k, _, length: np.exp(-((length * k) ** 2)), has_cutoff=True))
    box = jointpiv.Volume([-100] * 3, [100] * 3)
    points = np.random.default_rng(0).uniform(box.min, box.max, (2000, 3)).astype(np.float32)
    lengths = []
    for wavelength in (60, 180):
        fitted = estimator.FlowEstimator(box, 16.0, "gauss", "hard")
        fitted.fit_hyperparameters(points, np.sin(2 * np.pi * np.roll(points, 1, axis=1) / wavelength))
        lengths.append(fitted.smoothing_length)
    assert lengths[1] > 1.5 * lengths[0]
