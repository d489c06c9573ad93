"""The world's units, the fluid's properties in them, and the model's own axes."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy.spatial.transform import Rotation

import jointpiv
from jointpiv import InputError, WorldUnits
from jointpiv.cameras.axes import Axes, CameraInAxes
from jointpiv.synthetic.case import VOXEL
from jointpiv.world_units import DENSITY, FORCE, KINEMATIC_VISCOSITY, STRESS, VISCOSITY
from jointpiv_paraview.filters import JointPIVPressure, JointPIVResults
from support import SMALL, after, edit, moved_in_image, point_array, prepend, read_vtk, seeds

MM = WorldUnits("mm", "s")


@pytest.mark.parametrize(
    ("length", "time", "symbols"),
    [
        ("MM", " s", ("mm", "s")),
        ("Millimetres", "seconds", ("mm", "s")),
        ("\u00b5m", "\u03bcs", ("um", "us")),
        ("microns", "milliseconds", ("um", "ms")),
        ("meter", "msec", ("m", "ms")),
        ("inches", "", ("in", "")),
    ],
)
def test_units_may_be_spelt_in_many_ways(length, time, symbols):
    units = WorldUnits(length, time)
    assert (units.length, units.time) == symbols


@pytest.mark.parametrize(
    ("units", "text", "dimension", "value"),
    [
        (MM, "Water", DENSITY, 0.9982e-6),
        (MM, "water", VISCOSITY, 1.002e-6),
        (MM, "air", KINEMATIC_VISCOSITY, 15.1),
        (MM, "1000 kg/m3", DENSITY, 1e-6),
        (MM, "1,2 g/cm\u00b3", DENSITY, 1.2e-6),
        (MM, "998 kg m-3", DENSITY, 0.998e-6),
        (MM, "5cP", VISCOSITY, 5e-6),
        (MM, "1e-3 Pa.s", VISCOSITY, 1e-6),
        (MM, "2 mPa\u00b7s", VISCOSITY, 2e-6),
        (MM, "3 cSt", KINEMATIC_VISCOSITY, 3),
        (WorldUnits("cm", "ms"), "1e-6 m^2/s", KINEMATIC_VISCOSITY, 1e-5),
        (WorldUnits("m", "s"), "air", DENSITY, 1.204),
    ],
)
def test_a_fluid_is_converted_to_the_worlds_units(units, text, dimension, value):
    assert units.value(text, dimension) == pytest.approx(value, rel=2e-3)


@pytest.mark.parametrize("text", ["oil", "1 m^2/s", "1,000 kg/m^3", "kg/m^3", "1 kg/m^9^9^9^9", "1 (", "-1 kg/m^3"])
def test_what_is_no_density_is_refused(text):
    with pytest.raises(InputError, match="is no density"):
        MM.value(text, DENSITY)


def test_only_known_units_are_named():
    assert [MM.of(name) for name in ("vorticity", "reynolds_stress", "support", "pressure")] == [
        "1/s",
        "mm^2/s^2",
        "",
        "",
    ]
    assert [WorldUnits("mm").of(name) for name in ("position", "velocity")] == ["mm", ""]
    assert [MM.weighed("water", 0).label(each) for each in (STRESS, FORCE)] == ["kPa", "mN"]
    assert WorldUnits("cm", "s").weighed("air").label(STRESS) == "kg/cm/s^2"
    assert MM.weighed(1e-6, 1e-6).label(STRESS) == ""
    with pytest.raises(InputError, match="the other is a plain number"):
        MM.weighed(1.0, "water")
    with pytest.raises(InputError, match="length_unit and time_unit"):
        WorldUnits("mm").value("water", DENSITY)


@pytest.mark.slow
def test_units_reach_every_file_and_message(series_file, series_results, tmp_path, cli, messages):
    experiment = shutil.copytree(series_file.parent, tmp_path / "series") / series_file.name
    out = shutil.copytree(series_results, tmp_path / "out")
    assert cli("pressure", out, "--density", "water")[0] == 1
    assert cli("pressure", out, "--density", 0.9982e-6)[0] == 0
    plain = point_array(read_vtk(out / "pressure_0003.vti"), "pressure").copy()
    prepend(experiment, 'length_unit = "mm"\ntime_unit = "s"')
    assert "dt 0.004 s" in cli("run", experiment, "-o", out, "--format", "csv")[1]
    assert "in kPa" in cli("pressure", out, "--density", "water")[1]
    assert point_array(read_vtk(out / "pressure_0003.vti"), "pressure") == pytest.approx(
        plain, abs=1e-4 * float(plain.std())
    )
    for path in out.glob("*.vt?"):
        fields = read_vtk(path).GetFieldData()
        assert [fields.GetAbstractArray(f"{name}_unit").GetValue(0) for name in ("length", "time")] == ["mm", "s"]
    assert all("x [mm],y [mm],z [mm],u [mm/s]" in path.read_text()[:99] for path in out.glob("*.csv"))
    assert "mm/s" in (out / "report.html").read_text()
    tracks = jointpiv.read_tracks(out / "tracks.csv")
    assert tracks.dt == pytest.approx(0.004)
    assert jointpiv.read_tracks(out / "tracks.vtp").units == MM

    (source := JointPIVResults()).SetFileName(str(out))
    (pressure := after(source, JointPIVPressure, 1, Fluid="air")).Update()
    assert pressure.GetOutputDataObject(0).GetFieldData().GetAbstractArray("mass_unit").GetValue(0) == "kg"
    assert " mm" in source.GetEstimated()
    assert messages() == ""


def test_the_viscosity_of_an_experiment_may_be_named(experiment):
    prepend(experiment, 'kinematic_viscosity = "water"')
    with pytest.raises(InputError, match="length_unit and time_unit"):
        jointpiv.open_recording(experiment)
    prepend(experiment, 'length_unit = "cm"\ntime_unit = "s"')
    assert jointpiv.open_recording(experiment).settings.kinematic_viscosity == pytest.approx(0.01, rel=0.01)


@given(seed=seeds)
def test_a_camera_in_other_axes_has_the_slopes_of_its_projection(frames, seed):
    rng = np.random.default_rng(seed)
    turn = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    axes = Axes.of(rng.normal(size=3), 3 * turn[0], turn[1] + 0.05 * turn[0])
    camera = CameraInAxes(base := frames.cameras[0], axes)
    points = rng.normal(size=(4, 3))
    assert axes.directions == pytest.approx(turn)
    assert camera.jacobian(points) == pytest.approx(jointpiv.Camera.jacobian(camera, points), abs=1e-4)
    assert CameraInAxes(camera, axes.inverse()).project(points) == pytest.approx(base.project(points))


TURN = Rotation.from_rotvec([0.3, -0.5, 1.9]).as_matrix()
ORIGIN = np.array([40.0, -25.0, 70.0])


def in_a_far_calibration(experiment, handedness):
    """The markers get turned, shifted and perhaps mirrored coordinates, and a [frame] leads back to the true ones."""
    directions = TURN * [1, 1, handedness]
    for path in experiment.parent.glob("markers_*"):
        markers = np.loadtxt(path, skiprows=1)
        np.savetxt(path, np.c_[ORIGIN + markers[:, :3] @ directions, markers[:, 3:]])
    frame = {"origin": ORIGIN, "x_axis": 2 * directions[0], "y_axis": directions[1]}
    keys = "".join(f"{key} = {value.tolist()}\n" for key, value in frame.items())
    edit(experiment, "[volume]", f"[frame]\n{keys}[volume]")


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_frame_gives_the_true_flow_in_right_handed_axes(handedness, experiment, solved):
    in_a_far_calibration(experiment, handedness)
    recording = jointpiv.open_recording(experiment)
    result = jointpiv.solve(recording[0])
    assert recording.notes == []
    assert recording.volume.grown(99).contains(recording.calibrations[0].markers[:, :3]).all()
    for name in ("values", "vorticity"):
        ours, true = (
            replace(each, values=getattr(each, name)).at(SMALL.tracks[0]) for each in (result.flow, solved.flow)
        )
        assert np.std(ours - true) < 0.1 * np.std(true)


@pytest.mark.slow
def test_self_calibrated_cameras_can_be_given_back_beside_the_frame(experiment, cli, frames):
    markers = np.loadtxt(path := experiment.parent / "markers_cam2.txt", skiprows=1)
    np.savetxt(path, np.c_[markers[:, :3], moved_in_image(frames.cameras[1], 0, 2).project(markers[:, :3])])
    in_a_far_calibration(experiment, 1)
    assert cli("run", experiment, "-o", experiment.parent / "out")[0] == 0
    for k in range(1, 5):
        edit(experiment, f"markers_cam{k}.txt", f"out/cameras/camera_{k}.json")
    assert cli("run", experiment, "-o", experiment.parent / "out")[0] == 0
    cloud = read_vtk(experiment.parent / "out" / "particles_0000.vtp")
    assert cloud.GetFieldData().GetArray("disparity").GetValue(0) < 0.1
    assert np.array(cloud.GetBounds())[1::2] == pytest.approx(SMALL.volume.max, abs=5 * VOXEL)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("[frame]\nx_axis = [1, 1, 0]", "45 degrees apart"),
        ("[frame]\ny_axis = [0, 0, 0]", "has no direction"),
        ("[frame]\norigin = [1, 2]", "Give 3 numbers"),
        ('length_unit = "px"', "length_unit cannot be 'px'"),
        ("time_unit = 1", "time_unit cannot be 1"),
        ('based_on = "."', "cannot stand beside 'based_on'"),
    ],
)
def test_a_faulty_frame_or_unit_is_refused(keys, cause, experiment):
    edit(experiment, "[volume]", f"{keys}\n[volume]")
    with pytest.raises(InputError, match=cause):
        jointpiv.open_recording(experiment)


@pytest.mark.parametrize(("speed", "size"), [("mm/s", 1), ("m/s", 1000)])
def test_the_vorticity_from_a_table_is_per_second_whatever_its_units(speed, size, cli, tmp_path):
    points = np.random.default_rng(0).uniform(-5, 5, (500, 3))
    header = f"x [mm],y [mm],z [mm],u [{speed}],v [{speed}],w [{speed}]"
    np.savetxt(tmp_path / "a.csv", np.c_[points, np.cross([0, 0, 3], points) / size], "%.8g", ",", header=header)
    assert cli("grid", tmp_path / "a.csv", "-o", tmp_path / "a.vti")[0] == 0
    flow = read_vtk(tmp_path / "a.vti")
    assert np.median(point_array(flow, "vorticity")[:, 2]) == pytest.approx(6, rel=0.05)
    assert flow.GetFieldData().HasArray("length_unit") == (size == 1)
