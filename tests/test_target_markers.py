"""Finding the markers of one photograph, against the projections of the cameras that drew it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial

from drawn_targets import view
from jointpiv.synthetic.photographs import Scene
from jointpiv.synthetic.plates import Plate
from jointpiv.targets.finding.detection import detect, pattern_in
from jointpiv.targets.finding.lattice import local_map
from jointpiv.targets.finding.marker_fit import fit_corners, fit_dots
from jointpiv.targets.labelling.placement import placements_through
from support import SMALL

DOTS = Plate(spacing=4.0)
TWO_LEVELS = Plate("two-level", 8.0, (7, 7), radius=0.11, step=1.6)
BOARD = Plate("checkerboard", 4.5, (11, 8), "none")


def averaged(inside, size=48, fine=12):
    """An image whose pixels have the share of their area that is `inside`: no blur, and none of the fit's formulas."""
    y, x = (np.indices((size * fine,) * 2) + 0.5) / fine - 0.5
    return inside(x, y).reshape(size, fine, size, fine).mean(axis=(1, 3))


@given(st.floats(22, 25), st.floats(22, 25), st.floats(2, 12), st.floats(0.5, 1), st.floats(0, 3), st.booleans())
def test_a_dot_is_found_to_a_thirtieth_of_a_pixel_in_uneven_light(x0, y0, radius, aspect, angle, dark):
    turn = np.exp(1j * angle)
    dot = averaged(lambda x, y: np.hypot((z := (x - x0 + 1j * (y - y0)) * turn).real, z.imag / aspect) < radius)
    image = (0.9 - 0.8 * dot if dark else 0.1 + 0.8 * dot) * np.linspace(180, 200, 48)
    fits = fit_dots(image.astype(np.float32), np.array([[x0 + 0.6, y0 - 0.5]]), 0.9 * radius * np.eye(2)[None], [20])
    assert fits.pixels[0] == pytest.approx([x0, y0], abs=0.033)
    assert (fits.contrasts[0] < 0) == dark


@given(st.floats(22, 25), st.floats(22, 25), st.floats(0.1, 0.7), st.floats(0.9, 2.2))
def test_a_corner_is_found_to_a_thirtieth_of_a_pixel(x0, y0, angle, opening):
    edges = np.exp(1j * np.array([angle, angle + opening]))
    image = averaged(lambda x, y: np.prod([((x - x0 + 1j * (y - y0)) / each).imag for each in edges], axis=0) > 0)
    start = np.array([[edges.real, edges.imag]])
    fits = fit_corners((20 + 200 * image).astype(np.float32), np.array([[x0 + 0.6, y0 - 0.5]]), start, np.array([9.0]))
    assert fits.pixels[0] == pytest.approx([x0, y0], abs=0.033)


def test_fits_fail_cleanly_outside_the_image_and_on_nothing():
    pixels = np.array([[np.nan, 3], [-1e9, 1e12], [1, 1], [24, 24]])
    for image in (np.zeros((48, 48), np.float32), np.full((48, 48), 7, np.float32)):
        for fit in (fit_dots, fit_corners):
            assert np.isinf(fit(image, pixels, np.tile(3 * np.eye(2), (4, 1, 1)), np.full(4, 9.0)).misfits).all()


def test_the_local_map_is_exact_for_a_homography():
    def projected(places):
        return (places @ [[30, 4], [-3, 25]] + [200, 100]) / (1 + places @ [[0.03], [-0.02]])

    nodes = np.indices((6, 5)).reshape(2, -1).T
    places = np.array([[2.5, 1.5], [7.0, -1.0]])
    found = local_map(nodes, projected(nodes), places)
    jacobians = np.stack([projected(places + step) - projected(places - step) for step in 1e-4 * np.eye(2)], 2) / 2e-4
    assert found.pixels == pytest.approx(projected(places), abs=0.01)
    assert found.jacobians == pytest.approx(jacobians, abs=0.01)


@pytest.mark.parametrize(
    ("scene", "seen", "share"),
    [
        (Scene(replace(DOTS, dark=True), clutter=True, noise=3), view(-30, 10), 0.85),
        (Scene(replace(DOTS, radius=0.1), blur=2.5), view(20, 5, 30), 1),
        (Scene(replace(DOTS, radius=0.05)), view(10), 1),
        (Scene(DOTS), view(62, -12, 40, distance=120, wall=False), 0.98),
        (Scene(DOTS), view(45, 45, distance=150, wall=False), 0.98),  # a diagonal is shorter than the axes
        (Scene(Plate(spacing=10.0, counts=(5, 5), radius=0.3, marks="none")), view(40, distance=80, wall=False), 1),
        (Scene(TWO_LEVELS), view(0), 1),
        (Scene(TWO_LEVELS), view(5, 25, 8), 1),
        (Scene(TWO_LEVELS), view(3, 40), 1),
        (Scene(BOARD, clutter=True), view(-30, 10), 0.8),
        (Scene(replace(BOARD, marks="three")), view(45, 45, distance=150, wall=False), 0.9),
    ],
)
def test_markers_are_found_to_a_tenth_of_a_pixel_with_their_neighbours(scene, seen, share):
    plate = scene.plate
    found = detect(scene.photograph(seen, 0).astype(np.float32), plate.pattern)
    residuals, rows = spatial.KDTree(seen[0].project(plate.points)).query(found.pixels)
    assert len(rows) >= share * len(plate.points)
    assert np.sqrt(np.mean(residuals**2)) < 0.1
    assert len(placements_through(found.sites, 2 * plate.points[rows, :2] / plate.spacing, share=1)) == 1


def test_a_reflection_that_nearly_continues_the_plate_is_left_out():
    seen = view(0, wall=False, shape=(560, 420))
    image = Scene(DOTS).photograph(seen, 0)
    last = seen[0].project([0, -20, 0])[0, 1]
    edge = int(last + 26.3)  # the mirrored rows then lie within a few hundredths of a spacing of the grid
    image[edge + 1 :] = image[edge::-1][: len(image) - edge - 1]
    assert detect(image.astype(np.float32), "dots").pixels[:, 1].max() < last + 2


def test_each_pattern_is_told_from_the_others_and_from_no_target():
    rng = np.random.default_rng(0)
    images = {plate.pattern: Scene(plate).photograph(view(25, 5), 0) for plate in (DOTS, TWO_LEVELS, BOARD)}
    assert {name: pattern_in(image.astype(np.float32)) for name, image in images.items()} == {n: n for n in images}
    for image in (SMALL.images(0)[0], rng.normal(size=(300, 300)), np.zeros((200, 200)), np.eye(3), np.ones((1, 1))):
        assert pattern_in(image.astype(np.float32)) is None
