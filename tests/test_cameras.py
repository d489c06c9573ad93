import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jointpiv import InputError, PolynomialCamera, Volume, fit_camera, read_calibration, save_camera
from jointpiv.cameras import rig
from jointpiv.cameras.corrected import CorrectedCamera
from jointpiv.cameras.formats.myptv import TsaiCamera
from jointpiv.cameras.lens import LensCamera
from jointpiv.cameras.packing import pack, unpack
from jointpiv.cameras.polynomial import all_exponents
from jointpiv.cameras.refraction import RefractedCamera
from support import SMALL

VOLUME = SMALL.volume
PINHOLE = SMALL.views[0][0]
LENS = LensCamera(
    np.array([[900, 0, 120], [0, 900, 100], [0, 0, 1]]),
    np.array([-3, 1, 0.01, 0.02]),
    np.eye(3),
    np.array([0, 0, 45.0]),
)
WALL = np.array([0, 0, -10.0]), np.array([0.3, 0.1, 1]), np.array([1.33, 1.5, 1]), np.array([2.0])
WOBBLE = PolynomialCamera(all_exponents(2), np.random.default_rng(0).normal(size=(10, 2)), scale=4)
MODELS = {
    "pinhole": PINHOLE,
    "soloff": fit_camera(VOLUME.lattice(5), LENS.project(VOLUME.lattice(5)), model="soloff").camera,
    "lens": LENS,
    "refracted": RefractedCamera(LENS, LENS.centre, *WALL),
    "tsai": TsaiCamera(PINHOLE, np.array([[3e-3, 1e-3, 1e-5, 0, 2e-5], [0, 2e-3, 0, 1e-5, 1e-5]])),
    "corrected": CorrectedCamera(PINHOLE, WOBBLE),
}
POINTS = np.random.default_rng(1).uniform(VOLUME.min, VOLUME.max, (50, 3))


@pytest.mark.parametrize("camera", MODELS.values(), ids=MODELS)
class TestEveryModel:
    def test_jacobian_matches_finite_differences(self, camera):
        expected = [(camera.project(POINTS + step) - camera.project(POINTS - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
        assert camera.jacobian(POINTS) == pytest.approx(np.stack(expected, axis=-1), abs=1e-4)

    def test_line_of_sight_stays_on_its_pixel(self, camera):
        pixels = camera.project(POINTS)
        points, directions = camera.line_of_sight(pixels, VOLUME.centre)
        assert camera.project(points) == pytest.approx(pixels, abs=1e-6)
        assert camera.project(points + 0.05 * directions) == pytest.approx(pixels, abs=2e-3)

    def test_kernels_project_as_it_does(self, camera):
        samples = rig.rig_samples(VOLUME)
        nine = rig.fit_rig(samples, [PINHOLE.project(samples)] * 8 + [camera.project(samples)])
        assert rig.project(nine, POINTS[:, None].astype(np.float32))[8] == pytest.approx(
            camera.project(POINTS), abs=0.01
        )

    def test_travels_as_json_exactly(self, camera):
        assert unpack(json.loads(json.dumps(pack(camera)))).project(POINTS) == pytest.approx(
            camera.project(POINTS), abs=1e-11
        )

    def test_is_saved_and_read_again(self, camera, tmp_path):
        save_camera(tmp_path / "camera.json", camera, VOLUME)
        assert read_calibration(tmp_path / "camera.json").camera.project(POINTS) == pytest.approx(
            camera.project(POINTS), abs=0.005
        )


def test_refraction_follows_fermats_principle():
    wet, normal, indices, (thickness,) = WALL
    normal = normal / np.linalg.norm(normal)
    in_plane = np.linalg.svd(normal[None])[2][1:]

    def crossings(places):
        return wet + places[:2] @ in_plane, wet - thickness * normal + places[2:] @ in_plane

    def optical_path(places):
        return indices @ np.linalg.norm(np.diff([POINTS[0], *crossings(places), LENS.centre], axis=0), axis=1)

    fastest = optimize.minimize(optical_path, np.zeros(4), method="BFGS", jac="3-point", tol=1e-12).x
    assert MODELS["refracted"].project(POINTS[0]) == pytest.approx(LENS.project(crossings(fastest)[1]), abs=1e-3)


def target(depths):
    return np.array([(x, y, z) for x in np.linspace(-3.6, 3.6, 12) for y in np.linspace(-2.8, 2.8, 10) for z in depths])


@pytest.mark.slow
@given(seed=st.integers(0, 999))
def test_cross_validation_tells_a_pinhole_from_a_distorted_camera(seed):
    markers = target(np.linspace(-3, 3, 5))
    noise = np.random.default_rng(seed).normal(0, 0.1, (len(markers), 2))
    plain, bent = (fit_camera(markers, camera.project(markers) + noise, VOLUME) for camera in (PINHOLE, LENS))
    assert (plain.model, bent.model) == ("pinhole", "lens")
    assert plain.residual == pytest.approx(0.1 * np.sqrt(2), rel=0.1)


@pytest.mark.parametrize("depths", [(-1, 1), (-0.4, 0, 0.4)])
@pytest.mark.parametrize("model", ["auto", "soloff"])
def test_few_planes_still_give_a_camera_for_the_whole_volume(depths, model):
    markers = target(depths)
    pixels = PINHOLE.project(markers) + np.random.default_rng(0).normal(0, 0.05, (len(markers), 2))
    fitted = fit_camera(markers, pixels, VOLUME, model).camera
    assert np.abs(fitted.project(POINTS) - PINHOLE.project(POINTS)).max() < 0.5


@pytest.mark.parametrize(("markers", "cause"), [(POINTS[:5], "too few"), (target([1.0]), "coplanar")])
def test_useless_markers_are_refused(markers, cause):
    with pytest.raises(InputError, match=cause):
        fit_camera(markers, PINHOLE.project(markers))


def test_volumes_must_not_be_empty():
    with pytest.raises(InputError, match="empty along y"):
        Volume([0, 1, 0], [1, 1, 1])
