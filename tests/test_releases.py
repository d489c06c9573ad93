"""Every release's programs and stored files still work. record_release.py wrote what they are held to."""

import copy
import json
import shutil

import numpy as np
import pytest
from scipy import spatial
from vtkmodules.vtkCommonExecutionModel import vtkTrivialProducer

import jointpiv
from interface import broken_promises, interface
from jointpiv.synthetic.case import DT, VOXEL
from jointpiv_paraview import filters
from support import RELEASES, after, contents, point_array, points_of, read_grid, read_result, read_vtk


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


def arrays(data):
    """The name, place, type and width of every array."""
    places = {"points": data.GetPointData(), "cells": data.GetCellData(), "field": data.GetFieldData()}
    found = [(place, own.GetAbstractArray(n)) for place, own in places.items() for n in range(own.GetNumberOfArrays())]
    return {(each.GetName(), place, each.GetDataType(), each.GetNumberOfComponents()) for place, each in found}


def test_the_interface_is_kept(release):
    released = json.loads((release / "interface.json").read_text())
    assert {"jointpiv.solve", "jointpiv run --pairs", "JointPIVSolve.GridSpacing"} < set(released)
    assert broken_promises(released, interface()) == []


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("jointpiv.solve", lambda promise: promise["parameters"][0].update(name="images")),
        ("jointpiv.solve", lambda promise: promise["parameters"][1].update(place=2)),
        ("jointpiv.solve", lambda promise: promise["parameters"].append({"name": "needed"})),
        ("jointpiv run --format", lambda promise: promise["choices"].pop()),
        ("JointPIVSolve", lambda promise: promise["outputs"].reverse()),
        ("JointPIVTracks.Trail", lambda promise: promise.update(default="5")),
    ],
)
def test_a_broken_promise_is_noticed(name, change):
    released = interface()
    current = copy.deepcopy(released)
    change(current[name])
    assert broken_promises(released, current) == [name]
    del current[name]
    assert broken_promises(released, current) == [name]


def test_a_stored_camera_projects_as_it_did(release):
    table = np.loadtxt(release / "projections.txt")
    camera = jointpiv.read_calibration(release / "recording" / "camera_1.json").camera
    assert camera.project(table[:, :3]) == pytest.approx(table[:, 3:], abs=0.003)


def test_a_stored_experiment_gives_its_stored_results_with_all_their_arrays(release, cli):
    old = release / "results"
    new = release / "new"
    assert cli("run", release / "recording" / "experiment.toml", "-o", new)[0] == 0
    assert cli("pressure", new)[0] == 0
    for path in old.glob("*.vt?"):
        assert arrays(read_vtk(path)) <= arrays(read_vtk(new / path.name)), path.name
    for path in old.glob("*.pvd"):
        assert path.read_text() == (new / path.name).read_text()
    old_particles, old_flow = read_result(old, 2)
    new_particles, new_flow = read_result(new, 2)
    distances = spatial.KDTree(new_particles.positions).query(old_particles.positions)[0]
    assert np.mean(distances < 0.1 * VOXEL) > 0.98
    assert np.abs(new_flow.values - old_flow.values).mean() < 0.05 * VOXEL / DT


def test_the_commands_read_stored_results(release, cli):
    results = release / "results"
    stored = point_array(read_vtk(results / "pressure_0002.vti"), "pressure")
    (results / "pressure_0002.vti").unlink()
    assert cli("pressure", results)[0] == 0
    assert np.corrcoef(point_array(read_vtk(results / "pressure_0002.vti"), "pressure"), stored)[0, 1] > 0.99
    assert cli("grid", results / "particles_0002.vtp", "-o", release / "flow.vti")[0] == 0
    cloud = read_vtk(results / "particles_0002.vtp")
    residuals = read_grid(release / "flow.vti").at(points_of(cloud)) - point_array(cloud)
    assert np.abs(residuals).mean() < 0.1 * np.abs(point_array(cloud)).mean()


def test_the_filters_read_stored_results(release, messages):
    source = vtkTrivialProducer()
    source.SetOutput(flow := read_vtk(release / "results" / "flow_0002.vti"))
    convergence = after(source, filters.JointPIVConvergence)
    convergence.Update()
    energies = convergence.GetOutputDataObject(0).GetColumnByName("energy")
    assert energies.GetRange() == flow.GetFieldData().GetArray("iterations").GetRange(1)
    pressure = after(source, filters.JointPIVPressure)
    pressure.Update()
    assert point_array(pressure.GetOutputDataObject(0), "pressure").std() > 0
    assert messages() == ""


def test_a_run_into_stored_results_loses_none_of_them(release, cli):
    results = release / "results"
    before = contents(results)
    assert cli("run", release / "recording" / "experiment.toml", "-o", results, "--threshold", "0.3")[0] == 0
    assert contents(results / "earlier-1") == before
