"""Whether a result says truly how good it is: its missed and its ghost particles, and what is derived from it."""

from dataclasses import replace

import numpy as np
import pytest

import jointpiv
from jointpiv.energy.observations import SKIN
from jointpiv.export.vtk.files import read_flow
from jointpiv.reconstruction.completeness import unreported_light
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.laboratory import Laboratory
from jointpiv.synthetic.scoring import score
from jointpiv_paraview import filters
from support import SMALL, after, fitted, read_vtk, reader_of


def stated(data, name):
    return data.GetFieldData().GetArray(name).GetValue(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        replace(SMALL, ppp=0.15, laboratory=Laboratory(electrons=90.0, spread=0.6, speckle=0.3)),
        replace(SMALL, ppp=0.1, laboratory=Laboratory(electrons=55.0)),
    ],
    ids=["crowded", "faint"],
)
def test_the_missed_share_is_near_the_true_one(case):
    result = jointpiv.solve(case.frames())
    missed = 1 - score(case, result.particles, None).recall / 100
    assert missed > 0.04
    assert missed / 2 < result.report.missed_share < 2 * missed


def test_light_that_the_fit_gives_to_unreported_particles_counts_as_missed(observations, truth):
    fit = fitted(observations, truth, 1)
    inside = fit.particles[observations.volume.grown(SKIN).contains(fit.particles.first_positions)]
    assert unreported_light(fit, inside) == pytest.approx(0, abs=1e-6)
    assert unreported_light(fit, inside[np.arange(len(inside)) % 3 > 0]) == pytest.approx(1 / 3, abs=0.03)
    least = float(np.median(inside.intensities))
    assert unreported_light(fit, inside[inside.intensities > least], least) == pytest.approx(0, abs=1e-6)


def test_clear_images_miss_next_to_nothing_and_the_files_say_so(solved, series_results):
    assert solved.report.missed_share < 0.04
    for name in ("particles_0005.vtp", "flow_0005.vti"):
        assert 0 <= stated(read_vtk(series_results / name), "missed_share") < 0.05


def test_particles_that_are_lit_beside_the_volume_are_not_missed():
    case = replace(SMALL, ppp=0.025)
    inner = jointpiv.Volume(case.volume.min + 0.5, case.volume.max - 0.5)
    result = jointpiv.solve(replace(case.frames(), volume=inner))
    assert len(result.particles) > 0.98 * inner.contains(case.tracks[0]).sum()
    assert result.report.missed_share < 0.05
    assert score(case, result.particles, None).precision > 99  # none is pressed onto a face from beyond it


@pytest.mark.slow
@pytest.mark.parametrize("ppp", [0.3, 0.45, 0.7])
def test_crowded_images_give_right_particles_or_an_unreliable_result(ppp):
    case = Case(ppp=ppp, size=(80, 80, 50), sigma=1.15, noise=0.004, interval=0.5)
    result = jointpiv.solve(case.frames())
    if result.report.reliable:
        assert score(case, result.particles, None).precision > 88
        assert result.report.ghost_share > (100 - score(case, result.particles, None).precision) / 200
    else:
        assert "crowded" in result.report.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("exposures", [2, 5], ids=["pair", "tracked"])
def test_two_cameras_state_their_ghosts_and_check_agrees_with_run(exposures, cli, tmp_path):
    case = replace(SMALL, cameras=2, rig="line", ppp=0.04, exposures=exposures, laboratory=Laboratory())
    experiment = case.write(tmp_path)
    code = cli("run", experiment, "-o", tmp_path / "out", "--pairs", "0:4")[0]
    assert (cli("check", experiment)[0] == 0) == (code == 0)
    cloud = read_vtk(tmp_path / "out" / "particles_0000.vtp")
    wrong = 1 - score(case, jointpiv.Particles(np.array(cloud.GetPoints().GetData())), None).precision / 100
    assert stated(cloud, "ghost_share") > wrong / 2.5


def test_the_pressure_and_the_loads_of_an_unreliable_flow_are_unreliable(solved):
    flow = replace(solved.flow, acceleration=solved.flow.values, walls=(jointpiv.Wall(face="y_min", slip=True),))
    doubtful = replace(flow, reliable=False)
    assert jointpiv.wall_loads(flow, 1.0, jointpiv.pressure(flow, 1.0))[0].reliable
    assert not jointpiv.pressure(doubtful, 1.0).reliable
    assert not jointpiv.pressure(replace(flow, acceleration=None), 1.0, neighbours={1.0: doubtful}).reliable
    assert not jointpiv.wall_loads(doubtful, 1.0)[0].reliable
    assert not jointpiv.wall_loads(flow, 1.0, jointpiv.pressure(doubtful, 1.0))[0].reliable
    assert not jointpiv.project_divergence_free(doubtful).reliable
    assert not jointpiv.flow_from_particles(replace(solved.particles, reliable=False)).reliable


@pytest.mark.slow
def test_the_shell_and_the_filters_pass_a_doubt_on(cli, tmp_path, messages):
    experiment = Case(ppp=1.0, size=(80, 64, 200), exposures=3).write(tmp_path)
    experiment.write_text(experiment.read_text() + '[[wall]]\nface = "y_min"\n[settings]\nmax_rounds = 2\n')
    out = tmp_path / "out"
    assert cli("run", experiment, "-o", out, "--format", "csv")[0] == 3
    assert cli("pressure", out, "--density", 1, "--viscosity", 1)[0] == 3
    assert cli("loads", out, "--density", 1, "--viscosity", 1)[0] == 3
    assert cli("grid", out / "particles_0000.csv", "-o", out / "table.vti")[0] == 3
    assert cli("grid", out / "particles_0000.vtp", "-o", out / "cloud.vti")[0] == 3
    for name in ("pressure_0000.vti", "loads_0000.vtp", "table.vti", "cloud.vti"):
        assert stated(read_vtk(out / name), "reliable") == 0, name
    for name in ("particles_0000.csv", "flow_0000.csv", "forces.csv"):
        assert not np.genfromtxt(out / name, delimiter=",", names=True)["reliable"].any(), name
    assert not read_flow(out / "flow_0000.vti").reliable
    assert not (out / "statistics.vti").exists()
    solve = after(reader_of(experiment), filters.JointPIVSolve)
    for kind in (filters.JointPIVPressure, filters.JointPIVLoads):
        (derived := after(solve, kind, 1)).Update()
        assert stated(derived.GetOutputDataObject(0), "reliable") == 0, kind


@pytest.mark.parametrize("shown", [np.s_[:, :120], np.s_[55:125, 80:170]], ids=["left", "middle"])
def test_behind_a_mask_the_flow_is_blanked(shown, frames, solved):
    masks = [np.zeros(each.shape[1:], bool) for each in frames.images]
    for mask in masks:
        mask[shown] = True
    flow = jointpiv.solve(replace(frames, masks=masks)).flow
    centres = flow.origin + (np.argwhere(~flow.blanked) + 0.5) * flow.spacing
    truth = SMALL.velocity(centres)
    error = np.linalg.norm(flow.at(centres) - truth)
    assert 0.1 < np.mean(~flow.blanked) < 0.5
    assert error < 0.17 * np.linalg.norm(truth)
    assert error < 1.5 * np.linalg.norm(replace(flow, values=flow.uncertainty).at(centres))
    assert solved.flow.blanked is None
