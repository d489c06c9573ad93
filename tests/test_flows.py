"""From images to jets, boundary layers, bodies and their loads, and with two cameras."""

from dataclasses import replace

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersSources import vtkSphereSource

import jointpiv
from jointpiv.export.vtk.surfaces import VtkSurface
from jointpiv.flow.projection import divergence
from jointpiv.synthetic.case import DT, VOXEL, Case
from jointpiv.synthetic.laboratory import Laboratory
from jointpiv.synthetic.scoring import score
from jointpiv.synthetic.time_series import TimeSeries
from jointpiv.synthetic.walls import sphere_surface
from jointpiv_paraview import filters
from support import after, read_vtk, reader_of

pytestmark = pytest.mark.slow

GOOD = Case(size=(192, 160, 160), laboratory=Laboratory(), seed=5)
SPHERE = replace(GOOD, flow="sphere", declared=True)


def solved_and_scored(case):
    result = jointpiv.solve(case.frames())
    assert result.report.reliable, result.report.warnings
    return result, score(case, result.particles, result.flow)


def test_a_fast_core_in_reverse_flow_is_found():
    result, scores = solved_and_scored(replace(GOOD, flow="jet"))
    assert min(scores.precision, scores.recall) > 99
    assert scores.particle_error < 0.06
    assert scores.aee < 0.15
    assert 0.6 < scores.flow_ratio < 1.6
    assert result.flow.unmatched is None


class Scrambled(Case):
    """In a ball, the particles jump at random."""

    reach = 50  # voxels

    def velocity(self, points, frame=0):
        jumps = np.random.default_rng(0).normal(0, 8 * VOXEL / DT, points.shape)
        return super().velocity(points) + jumps * (np.linalg.norm(points, axis=1, keepdims=True) < self.reach * VOXEL)


def test_a_region_that_cannot_be_matched_is_marked_and_fails_the_verdict():
    result = jointpiv.solve(Scrambled(size=GOOD.size, seed=5).frames())
    flow = result.flow
    radii = np.linalg.norm(GOOD.volume.nodes(flow.values.shape[:3]), axis=1).reshape(flow.values.shape[:3]) / VOXEL
    assert not result.report.reliable
    assert "'unmatched' is 1" in result.report.warnings[0]
    assert flow.unmatched[radii < 35].mean() > 0.9
    assert not flow.unmatched[radii > 75].any()
    assert flow.uncertainty[flow.unmatched].min() > 10 * VOXEL / DT


def test_a_small_region_that_cannot_be_matched_is_left_out(monkeypatch):
    monkeypatch.setattr(Scrambled, "reach", 36)
    case = Scrambled(size=(288, 256, 160), seed=5)
    result = jointpiv.solve(case.frames())
    flow = result.flow
    assert result.report.reliable
    assert flow.blanked[tuple(np.array(flow.blanked.shape) // 2)]
    assert flow.blanked.mean() < 0.05
    assert np.mean(np.linalg.norm(result.particles.positions, axis=1) < 25 * VOXEL) < 0.001  # of a true 0.0055


def test_a_boundary_layer_meets_its_wall_and_gives_its_shear_stress():
    result, scores = solved_and_scored(replace(GOOD, flow="boundary layer", declared=True))
    (loads,) = jointpiv.wall_loads(result.flow, 2.0)
    truth = 2.0 * 10 / 16 / DT * np.array([1, 0, 1])
    assert min(scores.precision, scores.recall) > 99
    assert scores.aee < 0.03
    assert scores.divergence < 1e-5
    assert not result.flow.values[:, 0].any()
    assert result.flow.spacing[1] < 0.6 * result.flow.spacing[0]
    errors = np.linalg.norm(loads.shear_stresses - truth, axis=1)
    assert errors.mean() < 0.06 * np.linalg.norm(truth)
    assert loads.reliable
    assert np.linalg.norm(errors) < 1.5 * np.linalg.norm(loads.uncertainties)


def test_a_declared_body_is_empty_and_its_shadows_are_not():
    result, scores = solved_and_scored(SPHERE)
    flow = result.flow
    surface = sphere_surface(SPHERE.radius)[0]
    through = np.einsum("ni,ni->n", flow.at(surface), surface) / SPHERE.radius * DT / VOXEL
    assert scores.precision > 99
    assert scores.recall > 98
    assert scores.aee < 0.07
    assert np.linalg.norm(result.particles.positions, axis=1).min() > 0.998 * SPHERE.radius
    assert np.abs(through).mean() < 0.1
    assert np.abs(divergence(flow.values, flow.spacing)[~flow.blanked]).max() * DT < 1e-4
    assert flow.blanked.sum() * flow.spacing.prod() == pytest.approx(4 / 3 * np.pi * SPHERE.radius**3, rel=0.05)


def test_a_misplaced_body_makes_the_result_unreliable():
    vertices, triangles = sphere_surface(SPHERE.radius)
    wall = jointpiv.Wall(surface=VtkSurface(vertices + np.array([0, SPHERE.radius, 0]), triangles, "ball.stl"))
    report = jointpiv.solve(replace(SPHERE.frames(), walls=[wall]), jointpiv.Settings(max_rounds=5)).report
    assert not report.reliable
    assert "ball.stl is misplaced" in report.warnings[0]


def test_good_images_win_over_the_smooth_flow_in_a_closed_cell():
    """Beside the x faces, the eddies are finer than the seeding."""
    case = replace(GOOD, flow="cell")
    result, _ = solved_and_scored(case)
    plumes = result.particles[np.abs(result.particles.positions[:, 0]) > 0.6 * case.volume.max[0]]
    smooth = replace(plumes, velocities=result.flow.at(plumes.positions))
    assert score(case, plumes, None).particle_error < min(0.05, score(case, smooth, None).particle_error / 2.5)


def test_two_cameras_do_for_sparse_seeding_and_say_when_it_is_too_dense(cli, tmp_path):
    two = replace(GOOD, cameras=2, rig="line", size=(256, 192, 256))
    scores = solved_and_scored(replace(two, ppp=0.01))[1]
    assert min(scores.precision, scores.recall) > 97
    dense = replace(two, ppp=0.05, size=(256, 64, 256))
    result = jointpiv.solve(dense.frames())
    assert score(dense, result.particles, None).precision < 95
    assert not result.report.reliable
    assert "too dense for two cameras" in result.report.warnings[0]
    assert "too dense for two cameras" in "".join(cli("check", dense.write(tmp_path))[1:])


def test_two_cameras_that_have_moved_are_brought_together():
    case = replace(GOOD, cameras=2, rig="line", size=(256, 192, 256), ppp=0.01)
    frames = case.frames()
    moved = [np.roll(images, rows, axis=1) for images, rows in zip(frames.images, (-3, 3), strict=True)]
    result = jointpiv.solve(replace(frames, images=moved))
    assert result.report.reliable
    assert result.report.disparity[1] < 0.1
    scores = score(case, result.particles, None)
    assert min(scores.precision, scores.recall) > 95


SPEEDING = TimeSeries(ppp=0.05, size=(144, 128, 128), flow="sphere", exposures=7, declared=True, seed=2)
ADDED_MASS = 2 * np.pi * SPEEDING.radius**3 * 0.15 * VOXEL / DT**2  # 3/2 of the displaced fluid, accelerated


def test_the_shell_gives_the_force_on_a_sphere_in_a_speeding_stream(cli, tmp_path):
    assert cli("run", SPEEDING.write(tmp_path), "-o", tmp_path / "out")[0] == 0
    assert "shear stresses only" in cli("loads", tmp_path / "out", "--viscosity", 1e-6)[1]
    assert cli("loads", tmp_path / "out", "--viscosity", 1e-6, "--density", 2)[0] == 0
    forces = np.genfromtxt(tmp_path / "out" / "forces.csv", delimiter=",", names=True)
    surface = read_vtk(tmp_path / "out" / "loads_0003.vtp")
    corners = vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    truth = SPEEDING.pressure(vtk_to_numpy(surface.GetPoints().GetData())[corners].mean(axis=1), 3)
    assert [forces[3][name] / (2 * ADDED_MASS) for name in ("fx", "fy", "fz")] == pytest.approx([1, 0, 0], abs=0.2)
    assert np.corrcoef(vtk_to_numpy(surface.GetCellData().GetArray("pressure")), truth)[0, 1] > 0.95
    assert read_vtk(tmp_path / "out" / "statistics.vti").HasAnyBlankCells()


def test_a_surface_of_the_pipeline_is_a_body_and_an_open_one_is_refused(messages, tmp_path):
    case = replace(SPHERE, size=(112, 96, 96), declared=False)
    (sphere := vtkSphereSource()).SetRadius(case.radius)
    sphere.SetThetaResolution(48)
    sphere.SetPhiResolution(32)
    body = after(reader := reader_of(case.write(tmp_path)), filters.JointPIVBody, Slip=True)
    body.SetInputConnection(1, sphere.GetOutputPort())
    loads = after(solve := after(body, filters.JointPIVSolve), filters.JointPIVLoads, 1)
    loads.Update()
    assert messages() == ""
    assert solve.GetOutputDataObject(1).HasAnyBlankCells()
    assert loads.GetOutputDataObject(0).GetBounds()[1] == pytest.approx(case.radius, rel=0.01)
    assert not reader.GetOutputDataObject(0).GetFieldData().HasArray("walls")
    sphere.SetEndTheta(300)
    loads.Update()
    assert messages().count("the surface is open") == 1
    assert "Traceback" not in messages()
    assert loads.GetOutputDataObject(0).GetNumberOfPoints() == 0
