"""What is exported, or opened in Python, equals the VTK files as VTK's own reader has them."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from vtkmodules.vtkIONetCDF import vtkNetCDFCFReader

import jointpiv
from jointpiv.cli.main import main
from jointpiv.export import variables
from jointpiv.export.vtk.arrays import blank, mark_unreliable
from jointpiv.export.vtk.files import write_dataset
from support import RELEASES, SERIES, contents, point_array, points_of, prepend, read_vtk

ALL = ("-q", "--format", "netcdf", "--format", "csv", "--format", "tecplot")
NAMES = {
    "velocity": ["u", "v", "w"],
    "acceleration": ["ax", "ay", "az"],
    "vorticity": ["vorticity_x", "vorticity_y", "vorticity_z"],
    "reynolds_stress": ["uu", "vv", "ww", "uv", "vw", "uw"],
}


def assert_as_in(path, table):
    """Every point and every point array of a VTK file is in the table's columns."""
    data = read_vtk(path)
    points = [data.GetPoint(n) for n in range(data.GetNumberOfPoints())]
    assert table[["x", "y", "z"]].to_numpy() == pytest.approx(np.array(points), abs=1e-9)
    for name in {data.GetPointData().GetArrayName(n) for n in range(data.GetPointData().GetNumberOfArrays())} - {
        "speed"
    }:
        stored = point_array(data, name)
        columns = table[NAMES.get(name, name)].to_numpy().astype(stored.dtype)
        np.testing.assert_allclose(columns, stored, rtol=1e-8, err_msg=f"{path.name} {name}")


def as_table(grid):
    return grid.to_dataframe(["z", "y", "x"]).reset_index()


def assert_whole(folder, flows, statistics, particles, tracks):
    for pair in (0, 3):
        now = flows.isel(time=pair)
        assert_as_in(folder / f"flow_{pair:04d}.vti", as_table(now))
        assert_as_in(folder / f"pressure_{pair:04d}.vti", as_table(now))
        assert_as_in(folder / f"particles_{pair:04d}.vtp", particles[particles.time == float(now.time)])
    assert_as_in(folder / "statistics.vti", as_table(statistics))
    assert_as_in(folder / "tracks.vtp", tracks)


def assert_exported_whole(folder, exported):
    flows, statistics, particles, tracks = (
        xr.load_dataset(exported / f"{name}.nc", engine="netcdf4")
        for name in ("flow", "statistics", "particles", "tracks")
    )
    assert flows.u.dims == ("time", "z", "y", "x")
    assert_whole(folder, flows, statistics, particles.to_dataframe(), tracks.drop_dims("trajectory").to_dataframe())
    for name in ("flow_0003.vti", "pressure_0003.vti", "particles_0003.vtp", "statistics.vti", "tracks.vtp"):
        table = pd.read_csv((exported / name).with_suffix(".csv"))
        assert_as_in(folder / name, table.rename(columns=lambda column: column.split(" [")[0]))


@pytest.fixture(scope="module")
def exported(series_file, series_results, tmp_path_factory):
    """The series' results with units and a pressure, in all formats."""
    folder = tmp_path_factory.mktemp("exported")
    experiment = shutil.copytree(series_file.parent, folder / "series") / series_file.name
    out = str(shutil.copytree(series_results, folder / "out"))
    prepend(experiment, 'length_unit = "mm"\ntime_unit = "s"')
    for words in (["run", str(experiment), "-o", out], ["pressure", out, "--density", "water"], ["export", out, *ALL]):
        assert main(words) == 0
    return folder / "out"


@pytest.mark.slow
def test_what_is_exported_equals_the_vtk_files(exported):
    assert_exported_whole(exported, exported)


@pytest.mark.slow
def test_netcdf_files_keep_the_cf_conventions(exported):
    with netCDF4.Dataset(exported / "flow.nc") as flow, netCDF4.Dataset(exported / "tracks.nc") as tracks:
        assert [flow[name].units for name in ("time", "x", "u", "pressure")] == ["s", "mm", "mm/s", "kPa"]
        assert flow["time"][:].tolist() == pytest.approx(SERIES.dt * np.arange(12))
        assert (tracks.featureType, tracks["trajectory"].cf_role) == ("trajectory", "trajectory_id")
        assert tracks["row_size"].sample_dimension == "obs"
        lines = np.split(tracks["id"][:], np.cumsum(tracks["row_size"][:])[:-1])
    assert len(lines) == read_vtk(exported / "tracks.vtp").GetNumberOfLines()
    assert all(np.ptp(each) == 0 for each in lines)
    (reader := vtkNetCDFCFReader()).SetFileName(str(exported / "statistics.nc"))
    reader.UpdateMetaData()
    reader.SetDimensions("(z, y, x)")
    reader.Update()
    assert np.array_equal(
        point_array(reader.GetOutput(), "u"), point_array(read_vtk(exported / "statistics.vti"))[:, 0]
    )


@pytest.mark.slow
def test_python_gets_the_same_with_units_and_verdicts(exported):
    results = jointpiv.open_results(exported)
    assert_whole(exported, results.flows, results.statistics, results.particles, results.tracks)
    xr.testing.assert_equal(results.flows, xr.load_dataset(exported / "flow.nc"))
    assert (results.flows.ax.units, results.particles.attrs["units"]["uncertainty"]) == ("mm/s^2", "mm")
    assert results.verdicts.pair.tolist() == list(range(12))
    assert results.verdicts.reliable.all()
    assert np.array_equal(
        results.particles_of(5)[["x", "y", "z"]], points_of(read_vtk(exported / "particles_0005.vtp"))
    )
    with pytest.raises(jointpiv.InputError, match="no pair 12"):
        results.particles_of(range(11, 13))


@pytest.mark.slow
def test_flows_are_read_only_when_and_where_they_are_asked_for(exported, monkeypatch):
    flows = jointpiv.open_results(exported).flows
    whole = xr.load_dataset(exported / "flow.nc")
    reads = []
    read = variables.read_image_data
    monkeypatch.setattr(variables, "read_image_data", lambda path: reads.append(path.name) or read(path))
    chosen = flows.v.isel(time=[7, 2], x=3, z=[4, 0])
    assert reads == []
    xr.testing.assert_equal(chosen, whole.v.isel(time=[7, 2], x=3, z=[4, 0]))
    assert {name[-8:-4] for name in reads} == {"0002", "0007"}
    xr.testing.assert_equal(flows.copy(deep=True).u[::-5, 1, 2:4].load(), whole.u[::-5, 1, 2:4])


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_the_folders_of_earlier_versions_open_whole_and_export(release, cli, tmp_path):
    folder = release / "results"
    before = contents(folder)
    results = jointpiv.open_results(folder)
    assert_whole(folder, results.flows, results.statistics, results.particles, results.tracks)
    assert cli("export", folder, *ALL, "-o", tmp_path)[::2] == (0, "")
    assert_exported_whole(folder, tmp_path)
    assert contents(folder) == before


def test_doubts_gaps_and_missing_arrays_are_not_lost_on_the_way(cli, tmp_path):
    folder = shutil.copytree(RELEASES[-1] / "results", tmp_path / "results")
    for name in ("flow_0001.vti", "particles_0001.vtp"):
        mark_unreliable(data := read_vtk(folder / name), ["A doubt."])
        for array in ("acceleration", "id"):
            data.GetPointData().RemoveArray(array)
        if name.startswith("flow"):
            blank(data, np.indices(np.subtract(data.GetDimensions(), 1))[0] < 2)
        write_dataset(folder / name, data)
    code, _, warning = cli("export", folder, *ALL)
    assert (code, "1 of the 4 results are unreliable" in warning) == (3, True)
    results = jointpiv.open_results(folder)
    assert results.verdicts.warnings[1] == "A doubt."
    for flows in (results.flows, xr.load_dataset(folder / "flow.nc")):
        assert flows.reliable.values.tolist() == [1, 0, 1, 1]
        assert flows.ax.isnull().all(["z", "y", "x"]).values.tolist() == [False, True, False, False]
        assert flows.blanked[1].all(["z", "y"]).values[:3].tolist() == [True, True, False]
    for particles in (results.particles, xr.load_dataset(folder / "particles.nc").to_dataframe()):
        assert (particles.reliable == 0).equals(particles.pair == 1)
        assert particles.id.isna().equals(particles.pair == 1)
    assert not pd.read_csv(folder / "flow_0001.csv").reliable.any()


def test_a_folder_without_results_or_with_a_damaged_file_gets_one_message(cli, tmp_path):
    assert "there are no results" in cli("export", tmp_path, "--format", "csv")[2]
    assert contents(tmp_path) == {}
    folder = shutil.copytree(RELEASES[-1] / "results", tmp_path / "results")
    (folder / "flow_0002.vti").write_bytes((folder / "flow_0002.vti").read_bytes()[:9000])
    code, _, complaint = cli("export", folder, "--format", "netcdf", "-q")
    assert (code, complaint.count("flow_0002.vti"), len(complaint.splitlines())) == (1, 1, 1)
    assert not (folder / "flow.nc").exists()
