"""The filters on plain VTK, where their pipeline behaviour is quick to test."""

from dataclasses import replace

import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkImageData

import jointpiv
from jointpiv.flow.projection import divergence
from jointpiv.synthetic.scoring import score
from jointpiv_paraview import filters
from support import SMALL, after, point_array, points_of, reader_of


def chain(experiment, stage=filters.JointPIVSolve):
    reader = reader_of(experiment)
    return reader, after(reader, stage)


def test_time_steps_are_solved_once_and_only_real_changes_solve_again(tmp_path, monkeypatch):
    case = replace(SMALL, exposures=3)
    solves = []
    solve = jointpiv.solve
    monkeypatch.setattr(jointpiv, "solve", lambda *given, **named: solves.append(1) or solve(*given, **named))
    reader, last = chain(case.write(tmp_path))
    last.SetTracking("off")
    assert reader.GetTimestepValues() == [0, case.dt]
    for pair in (1, 0, 1):
        last.UpdateTimeStep(pair * case.dt)
        assert score(case, jointpiv.Particles(points_of(last.GetOutputDataObject(0))), None, pair).recall > 99
    last.SetThreshold(0)
    last.Update(1)
    assert len(solves) == 2
    last.SetGridSpacing(0.8)
    last.Update(1)
    assert len(solves) == 3
    assert last.GetOutputDataObject(1).GetDimensions() == (10, 8, 9)


def test_an_abort_leaves_a_pipeline_that_works(written):
    _, last = chain(written)
    watcher = last.AddObserver("ProgressEvent", lambda caller, event: last.SetAbortExecute(last.GetProgress() > 0.3))
    last.Update()
    assert last.GetOutputDataObject(0).GetNumberOfPoints() == 0
    last.RemoveObserver(watcher)
    last.Update(1)
    assert last.GetOutputDataObject(1).GetNumberOfPoints() == 0
    last.RunAgain()
    last.Update()
    assert last.GetOutputDataObject(0).GetNumberOfPoints() > 700


def test_the_tomogram_has_the_extent_that_was_announced(written):
    _, last = chain(written, filters.JointPIVTomography)
    last.Update()
    image = last.GetOutputDataObject(0)
    pipeline = last.GetExecutive()
    assert image.GetExtent() == last.GetOutputInformation(0).Get(pipeline.WHOLE_EXTENT())
    assert point_array(image, "intensity").max() > 1


@pytest.mark.parametrize("on_cells", [False, True])
def test_any_vector_field_is_projected_along_the_images_own_axes(on_cells):
    image = vtkImageData()
    values = np.random.default_rng(0).normal(size=(7, 6, 5, 3))
    image.SetExtent(2, 6 + on_cells, 0, 5 + on_cells, -3, 3 + on_cells)
    image.SetSpacing(1, 2, 3)
    image.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
    array = numpy_to_vtk(values.reshape(-1, 3), deep=True)
    array.SetName("wind")
    (image.GetCellData() if on_cells else image.GetPointData()).AddArray(array)
    projection = filters.JointPIVDivergenceFree()
    projection.SetInputDataObject(image)
    projection.Update()
    output = projection.GetOutputDataObject(0)
    wind = vtk_to_numpy((output.GetCellData() if on_cells else output.GetPointData()).GetVectors()).reshape(
        values.shape
    )
    along_axes = np.stack([wind[..., 1], -wind[..., 0], wind[..., 2]], axis=-1).transpose(2, 1, 0, 3)
    assert np.abs(divergence(along_axes, np.array([1, 2, 3]))).max() < 1e-10
    assert np.abs(wind).mean() > 0.5
    assert np.array_equal(vtk_to_numpy(array), values.reshape(-1, 3))
