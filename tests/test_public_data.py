"""Other people's recordings and calibrations. They need ../shared."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import spatial

from jointpiv import InputError, Recording, Series, open_recording, read_calibration, read_tracks, solve
from jointpiv.export.vtk.files import read_flow
from jointpiv.recording.formats import read_experiment
from support import documented, read_result, read_vtk


@pytest.mark.parametrize("folder", ["myptv", "openlpt", "openptv-cavity", "convection-cell-markers"])
def test_calibrations_project_as_their_owners_do(folder, shared):
    with open(shared / "data" / folder / "projections.csv") as file:
        rows = list(csv.reader(file))[1:]
    assert len(rows) >= 120
    for name in {row[0] for row in rows}:
        table = np.array([row[1:] for row in rows if row[0] == name], float)
        camera = read_calibration(shared / "data" / folder / name).camera
        corner = 0.5 if folder == "openptv-cavity" else 0  # OpenPTV counts from the first pixel's corner
        assert camera.project(table[:, :3]) + corner == pytest.approx(table[:, 3:], abs=0.005), name


def test_real_markers_fit_as_well_as_proptvs_own_fit(shared):
    for k, theirs in enumerate((0.835, 0.729, 0.828, 0.696)):
        assert (
            read_calibration(shared / "data" / "convection-cell-markers" / f"markers_c{k}.txt").residual < theirs + 1e-3
        )
        assert read_calibration(shared / "data" / "lasinger-rig" / "calibpoints.txt", k).residual < 0.01


def test_myptvs_recording_agrees_with_its_own_tracks(shared, results_of):
    tracks = np.loadtxt(shared / "data" / "myptv" / "trajectories")
    for pair in (0, 2):
        now, then = (tracks[(tracks[:, 0] > 0) & (tracks[:, -1] == frame)] for frame in (pair, pair + 1))
        _, i, j = np.intersect1d(now[:, 0], then[:, 0], return_indices=True)
        ours = read_result(results_of("myptv/experiment.toml"), pair)[0]
        distances, nearest = spatial.KDTree(ours.positions).query(now[i, 1:4])
        differences = np.linalg.norm(ours.velocities[nearest] - (then[j, 1:4] - now[i, 1:4]), axis=1)
        assert np.mean(distances < 1) >= 0.8
        assert np.median(differences[distances < 1]) <= 0.15


def test_myptvs_links_are_among_ours(shared):
    ours = Series(open_recording(shared / "data" / "myptv" / "experiment.toml")).tracks()
    theirs = np.loadtxt(shared / "data" / "myptv" / "trajectories")
    theirs = theirs[theirs[:, 0] > 0]
    theirs = theirs[np.lexsort((theirs[:, -1], theirs[:, 0]))]
    distances, rows = spatial.KDTree(np.c_[ours.positions, 99 * ours.times]).query(
        np.c_[theirs[:, 1:4], 99 * theirs[:, -1]]
    )
    links = (np.diff(theirs[:, 0]) == 0) & (np.diff(theirs[:, -1]) == 1)
    found = (np.maximum(distances[1:], distances[:-1]) < 1) & (np.diff(ours.ids[rows]) == 0)
    assert links.sum() > 150
    assert found[links].mean() >= 0.9


def test_myptvs_own_tracks_are_read(shared):
    theirs = np.loadtxt(shared / "data" / "myptv" / "trajectories")
    tracks = read_tracks(shared / "data" / "myptv")
    rows = np.c_[tracks.ids, tracks.positions, tracks.times]
    assert set(map(tuple, rows)) == set(map(tuple, theirs[theirs[:, 0] >= 0][:, [0, 1, 2, 3, -1]]))


def test_myptvs_own_parameter_file_runs(shared):
    result = solve(open_recording(shared / "data" / "myptv" / "params_file.yml")[0])
    assert result.report.reliable
    assert len(result.particles) > 20


def test_the_vessels_yaml_file_alone_is_the_same_experiment(shared, tmp_path):
    vessel = shared / "data" / "pyptv-vessel"
    shutil.copytree(vessel, tmp_path / "vessel", ignore=shutil.ignore_patterns("parameters"))
    old = open_recording(vessel / "parameters" / "ptv.par")
    points = old.volume.lattice(3)
    for path in (vessel, tmp_path / "vessel", tmp_path / "vessel" / "parameters_Run1.yaml"):
        new = open_recording(path)
        assert (len(new), new.warnings) == (4, [])
        assert np.array_equal(new.volume.lattice(3), points)
        assert np.array_equal(new[3].images, old[3].images)
        for ours, theirs in zip(new.calibrations, old.calibrations, strict=True):
            assert np.array_equal(ours.camera.project(points), theirs.camera.project(points))


def test_the_vessels_draft_is_its_owners_experiment(shared, cli, tmp_path):
    folder = shutil.copytree(shared / "data" / "pyptv-vessel", tmp_path / "vessel")
    owners = open_recording(folder)
    assert cli("init", folder)[0] == 0
    drafted = open_recording(folder / "experiment.toml")
    points = owners.volume.lattice(3)
    assert drafted.volume.lattice(3) == pytest.approx(points, abs=0.05)
    assert np.array_equal(drafted[0].images, owners[0].images)
    for ours, theirs in zip(drafted.calibrations, owners.calibrations, strict=True):
        assert ours.camera.project(points) == pytest.approx(theirs.camera.project(points))


@pytest.mark.parametrize("name", ["pyptv-vessel", "openptv-cavity", "myptv/experiment.toml"])
def test_real_recordings_raise_no_alarm_until_a_frame_is_lost(name, shared):
    experiment = read_experiment(shared / "data" / name)
    recording = Recording(experiment)
    assert recording.warnings == []
    assert len(list(recording)) == len(recording)
    lost = Recording(replace(experiment, cameras=[replace(each, extra_images=[2]) for each in experiment.cameras]))
    with pytest.raises(InputError, match=r"a frame was\s+lost"):
        lost[1]


def test_openlpts_own_config_runs(shared):
    recording = open_recording(shared / "data" / "openlpt" / "test" / "inputs" / "test_STB" / "config.txt")
    assert len(recording) == 49
    assert 11_500 <= len(solve(recording[0]).particles) <= 13_000


@pytest.mark.parametrize(
    ("recording", "pixel", "row", "spread"),
    [
        ("pyptv-vessel", "0.136", "PyPTV's vessel", 0.04),
        ("openptv-cavity", "0.094", "OpenPTV's cavity", 0.2),
        ("myptv/experiment.toml", "0.0885", "MyPTV's example", 0.2),
    ],
)
def test_other_images_confirm_the_particles_of_real_recordings(recording, pixel, row, spread, results_of, bench):
    """The `spread` is twice that by which round-off moves the figures."""
    folder = results_of(recording)
    judged = json.loads(bench("confirm.py", folder, pixel))
    assert judged["confirmed"] >= (1 - spread) * documented(row)["confirmed"]
    assert judged["share"] >= (1 - 0.75 * spread) * documented(row)["share %"]
    assert judged["miss"] == pytest.approx(2 * judged["stated"], rel=0.35)
    particles, first = read_result(folder, 0)
    _, second = read_result(folder, 2)
    before, after = read_vtk(folder / "flow_0000.vti").GetFieldData().GetArray("disparity").GetRange()[::-1]
    assert after <= min(before, 0.5)
    assert np.corrcoef(first.at(particles.positions).ravel(), second.at(particles.positions).ravel())[0, 1] >= 0.8


def test_a_real_result_survives_a_change_far_below_its_noise(shared, bench):
    judged = json.loads(bench("steady.py", shared / "data" / "myptv" / "experiment.toml", "0.0885"))
    assert judged["exit"] == 0
    assert judged["common"] > 85


def test_the_vessels_flow_is_shown_only_where_its_particles_are(results_of):
    flow = read_flow(results_of("pyptv-vessel") / "flow_0000.vti")
    later = read_result(results_of("pyptv-vessel"), 2)[0].positions
    cells = np.clip((later - flow.origin) // flow.spacing, 0, np.array(flow.blanked.shape) - 1).astype(int)
    assert flow.blanked.mean() > 0.5
    assert flow.blanked[tuple(cells.T)].mean() < 0.02
