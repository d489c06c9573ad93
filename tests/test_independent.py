"""A whole run against a recording and a score that share no code with jointpiv, and need nothing beside the clone.

Unlike in jointpiv's own generator, pixels integrate over their area, images are elliptic, and light has shot noise.
"""

import numpy as np
import tifffile
from scipy import optimize, spatial, special
from scipy.spatial.transform import Rotation

from support import point_array, points_of, read_vtk

HALF = np.array([9.0, 7.0, 5.0])  # millimetres; a pixel is 0.1
SENSOR = 280


def velocity(points):
    """The Arnold-Beltrami-Childress flow, in millimetres per step."""
    x, y, z = 0.35 * points.T
    return 0.15 * np.c_[np.sin(z) + 0.6 * np.cos(y), 0.8 * np.sin(x) + np.cos(z), 0.6 * np.sin(y) + 0.8 * np.cos(x)]


def pixels(points, angles):
    seen = Rotation.from_euler("yx", angles, degrees=True).apply(points) + np.array([0, 0, 150])
    return 1500 * seen[:, :2] / seen[:, 2:] + SENSOR / 2


def photograph(centres, photons, rng):
    edges = np.arange(SENSOR + 1) - 0.5
    across, down = (np.diff(special.erf((edges - centres[:, [axis]]) / (1.0, 1.2)[axis])) / 2 for axis in (0, 1))
    return rng.poisson(100 + down.T @ (photons[:, None] * across)).astype(np.uint16)


def test_a_run_finds_an_independent_recordings_particles_and_flow(cli, tmp_path):
    rng = np.random.default_rng(0)
    first = rng.uniform(-HALF, HALF, (1200, 3))
    photons = rng.uniform(3000, 8000, 1200)
    markers = rng.uniform(-HALF, HALF, (60, 3))
    text = f"dt = 1\n[volume]\nmin = {(-HALF).tolist()}\nmax = {HALF.tolist()}\n"
    for k, angles in enumerate([(-30, -15), (28, -20), (33, 17), (-25, 22)]):
        for t, points in enumerate((first, first + velocity(first))):
            tifffile.imwrite(tmp_path / f"camera{k}_{t}.tif", photograph(pixels(points, angles), photons, rng))
        np.savetxt(tmp_path / f"markers{k}.txt", np.c_[markers, pixels(markers, angles)], header="X Y Z x y")
        text += f'[[camera]]\nimages = "camera{k}_*.tif"\ncalibration = "markers{k}.txt"\n'
    (tmp_path / "experiment.toml").write_text(text)
    assert cli("run", tmp_path / "experiment.toml", "-o", tmp_path / "out")[0] == 0

    found = points_of(read_vtk(tmp_path / "out" / "particles_0000.vtp"))
    distances = spatial.distance_matrix(first, found)
    matched = distances[optimize.linear_sum_assignment(np.minimum(distances, 0.1))]
    assert np.count_nonzero(matched < 0.1) > 0.99 * max(len(first), len(found))
    assert np.median(matched) < 0.005
    flow = read_vtk(tmp_path / "out" / "flow_0000.vti")
    nodes = np.array([flow.GetPoint(n) for n in range(flow.GetNumberOfPoints())])
    assert np.linalg.norm(point_array(flow) - velocity(nodes), axis=1).mean() < 0.005
