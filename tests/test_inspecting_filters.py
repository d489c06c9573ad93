"""The filters that prepare a recording or show it, on plain VTK."""

import numpy as np
import pytest
from scipy import spatial
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkMaskPoints

import jointpiv
from jointpiv.synthetic.case import render
from jointpiv.synthetic.scoring import score
from jointpiv_paraview import filters
from support import SMALL, after, point_array, points_of, reader_of


def output(algorithm, port=0):
    algorithm.Update(port)
    return algorithm.GetOutputDataObject(port)


def picture(image, name):
    return point_array(image, name).reshape(image.GetDimensions()[1::-1])[::-1]


def shift_markers(experiment, camera, rows, shift):
    path = experiment.parent / f"markers_cam{camera}.txt"
    table = np.loadtxt(path, skiprows=1)
    table[rows, 3:] += shift
    np.savetxt(path, table)
    return table


def test_the_rig_has_the_true_cameras_and_shows_a_bad_marker(experiment):
    table = shift_markers(experiment, 3, 40, [1.5, 0])
    rig = after(reader_of(experiment), filters.JointPIVRig)
    ends = points_of(output(rig)).reshape(-1, 2, 3)
    cameras = vtk_to_numpy(output(rig).GetCellData().GetScalars())
    assert np.abs(ends[cameras == 0]) == pytest.approx(np.broadcast_to(SMALL.volume.max, (12, 2, 3)))
    model, (rows, columns) = SMALL.views[1]
    centre = -np.linalg.solve(model.matrix[:, :3], model.matrix[:, 3])
    assert ends[cameras == 2][:5, 0] == pytest.approx(np.tile(centre, (5, 1)), abs=0.01)
    assert model.project(ends[cameras == 2][3, 1]).ravel() == pytest.approx([columns - 0.5, rows - 0.5], abs=0.01)
    residuals = point_array(output(rig, 1), "marker_residual")
    assert points_of(output(rig, 1))[residuals.argmax()] == pytest.approx(table[40, :3])
    assert residuals.max() == pytest.approx(1.5, abs=0.2)
    assert point_array(output(rig, 1), "residual_1").max() < 0.01


def test_the_residual_image_shows_the_particles_that_are_left_out(written, frames, messages):
    solve = after(reader_of(written), filters.JointPIVSolve)
    images = after(solve, filters.JointPIVImages, Camera=2)
    assert np.array_equal(picture(output(images), "raw"), frames.images[1][0])
    assert np.abs(picture(output(images), "residual")).max() < 0.1 * picture(output(images), "cleaned").max()
    pixels = point_array(output(images, 1), "pixel")
    assert np.median(spatial.KDTree(frames.cameras[1].project(SMALL.tracks[0])).query(pixels)[0]) < 0.02
    under = [point_array(output(images), "predicted")[output(images).FindPoint(*at[:2], output(images).GetOrigin()[2])]
             for at in points_of(output(images, 1))]  # fmt: skip
    assert min(under) > 0.2

    half = after(solve, vtkMaskPoints, OnRatio=2)
    image = output(after(half, filters.JointPIVImages, Camera=2))
    missing = render(pixels[1::2], np.ones(len(pixels[1::2])), 1.0, frames.images[1].shape[1:])
    assert np.corrcoef(picture(image, "residual").ravel(), missing.ravel())[0, 1] > 0.7
    assert picture(image, "predicted") + picture(image, "residual") == pytest.approx(
        picture(image, "cleaned"), abs=1e-5
    )
    assert messages() == ""
    images.SetCamera(5)
    assert output(images).GetNumberOfPoints() == 0
    assert messages().count("there is no camera 5") == 1


def test_the_convergence_table_is_the_solves_own(written):
    table = output(after(after(reader_of(written), filters.JointPIVSolve), filters.JointPIVConvergence, AllColumns=1))
    energies, rounds = (vtk_to_numpy(table.GetColumnByName(name)) for name in ("energy", "round"))
    report = jointpiv.solve(jointpiv.open_recording(written)[0]).report
    assert len(energies) > 4 * rounds.max() > 4
    assert energies[-1] == pytest.approx(1 - report.explained, abs=1e-3)
    assert energies[-1] < 0.01 < 0.1 < energies[0]
    terms = [vtk_to_numpy(table.GetColumnByName(name)) for name in ("data", "sparsity", "coupling", "smoothness")]
    assert np.array_equal(np.transpose(terms), report.energy_terms)
    assert np.array_equal(terms[0], energies)
    assert vtk_to_numpy(table.GetColumnByName("total")) == pytest.approx(sum(terms))
    assert np.min(terms) > 0


def test_cleaning_shows_the_particles_and_changes_no_result(series_file):
    cleaning = after(reader := reader_of(series_file), filters.JointPIVCleaning)
    image = output(cleaning).GetBlock(0)
    assert np.median(picture(image, "first_exposure")) > 0.1 * picture(image, "first_exposure").max()
    assert abs(np.median(picture(image, "first_cleaned"))) < 0.05
    assert np.array_equal(picture(output(cleaning, 1), "cleaned"), picture(image, "first_cleaned"))
    assert not output(reader).GetBlock(0).GetPointData().HasArray("first_cleaned")
    first, second = (output(after(each, filters.JointPIVSolve, Tracking="off")) for each in (reader, cleaning))
    assert np.array_equal(points_of(first), points_of(second))


@pytest.mark.slow
def test_self_calibration_mends_a_moved_camera_for_later_filters(experiment):
    shift_markers(experiment, 2, slice(None), [3, -4])
    mended = after(reader_of(experiment), filters.JointPIVSelfCalibration)
    before, left = vtk_to_numpy(output(mended).GetFieldData().GetArray("disparity"))
    cloud = output(after(mended, filters.JointPIVSolve, SelfCalibration="off"))
    assert left < 0.05 < 0.5 < before
    assert cloud.GetFieldData().GetArray("explained").GetValue(0) > 0.98


def test_the_comparison_runs_the_chosen_method(written):
    comparison = after(reader_of(written), filters.JointPIVComparison, Method="ptv")
    expected = jointpiv.solve(jointpiv.open_recording(written)[0], jointpiv.Settings(method="ptv")).particles
    assert np.array_equal(points_of(output(comparison)), expected.positions)
    assert score(SMALL, expected, None).recall > 99
