"""The outer loop's own parts: when it stops, its verdict and its domain; and that no work is done twice."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import spatial

import jointpiv
from jointpiv import Report, Settings, Volume, pipeline
from jointpiv.analysis import explanation
from jointpiv.cameras import coverage
from jointpiv.export.vtk import recording as vtk_recording
from jointpiv.imaging.domain import search_box
from jointpiv.imaging.haze import with_haze_and_noise
from jointpiv.progress import Progress
from jointpiv.reconstruction import joint, preparation, problem, schedule, steps, verdict
from jointpiv.reconstruction.closeup import images_of
from jointpiv.reconstruction.phases import Phase, Round, next_for_frame, next_for_pair
from jointpiv.reconstruction.start import pair_start
from jointpiv.reconstruction.state import State
from jointpiv.recording import sequence, survey
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.laboratory import Laboratory
from jointpiv.synthetic.scoring import score
from jointpiv.tracking import tracker
from jointpiv_paraview import filters
from support import SMALL, after, fitted, moved_in_image, reader_of


def phases_after(outcomes, next_phase=next_for_pair, pyramid_levels=1):
    """The first letters of the phases of four cameras' rounds, each of which changes some of `Round`'s fields."""
    rounds = []
    last = Round(Phase.STARTING, 1000, 1.0, 0.05, 0.0, 0.0, 0.0, 0.5, False, False)
    for changes in outcomes:
        rounds.append(last._replace(**changes))
        last = rounds[-1]._replace(phase=next_phase(rounds, 4, pyramid_levels), rematched=False)
        if last.phase is Phase.POLISHING:
            break
    return " ".join(each.phase.name[:3].lower() for each in (*rounds[1:], last))


FOUND = [{}, {"changed": 0.04, "ghosts": 0.0}]
CROWDED = [{"overcrowded": True}, {"changed": 0.3}]


@pytest.mark.parametrize(
    ("outcomes", "expected"),
    [
        ([*FOUND, {"unexplained": 1e-5, "changed": 0}], "sea lea pol"),
        ([*FOUND, {"unexplained": 1e-5}], "sea lea set"),
        ([{}, {"changed": 0.3}, {}, {}], "sea sea sea lea"),
        ([{"ghosts": 0.01}, {"changed": 0.3}], "sea lea"),
        ([*FOUND, {}, {}], "sea lea lea set"),
        ([*FOUND, {}, {"unexplained": 0.49}], "sea lea lea set"),
        ([*FOUND, {}, {"unexplained": 0.45}, {}], "sea lea lea lea set"),
        ([*FOUND, {"changed": 0.01}, {"moved": 0.4, "unexplained": 0.49}, {}], "sea lea lea lea set"),
        ([*FOUND, {"changed": 0.01}, {"moved": 0.2, "unexplained": 0.49}], "sea lea lea set"),
        ([*FOUND, {}, {"moved": 0.4, "unexplained": 0.49}], "sea lea lea set"),
        ([*FOUND, {"changed": 0.01}, {"tracers": 1020}, {}], "sea lea lea lea set"),
        ([*FOUND, {}, {"tracers": 1010}], "sea lea lea set"),
        ([*FOUND, {"changed": 0.07}] + [{}] * 7, "sea" + " lea" * 8 + " set"),
        ([*FOUND, {}, {"rematched": True}, {}], "sea lea lea lea set"),
        ([*FOUND, {}, {}, {}, {"changed": 0}, {}], "sea lea lea set set set pol"),
        ([*FOUND, {}, {}, {"changed": 0.009}, {"changed": 0.007}, {}], "sea lea lea set set set pol"),
        ([*FOUND, {}, {}, {"changed": 0, "flow_moved": 0.05}, {}, {"flow_moved": 0}], "sea lea lea set set set pol"),
        ([*FOUND, {}, {}, {"changed": 0.004, "tracers": 1008}, {}], "sea lea lea set set pol"),
        ([*FOUND, {}, {"changed": 0.004}, {"tracers": 1008, "faint": 0.2}], "sea lea lea set pol"),
        ([*FOUND, {}, {"changed": 0.004}, {"tracers": 1008, "ghosts": 0.1}], "sea lea lea set pol"),
        ([*CROWDED, {}, {"changed": 0.01}], "sea thi thi lea"),
        ([*CROWDED, {}, {"overcrowded": False}], "sea thi thi lea"),
        (CROWDED + [{}] * 20, "sea" + " thi" * 20 + " lea"),
        (CROWDED + [{"unexplained": 0.4 * 0.9**n} for n in range(22)], "sea" + " thi" * 23),
    ],
)
def test_a_pair_passes_through_its_phases_for_as_long_as_each_gains(outcomes, expected):
    assert phases_after(outcomes) == expected


def test_the_pyramid_comes_first_and_a_tracked_frame_has_few_rounds():
    assert phases_after([{}] * 3, pyramid_levels=4) == "blu blu sea"
    assert phases_after([{}, {"changed": 0.01}], next_for_frame) == "sea pol"
    assert phases_after([{}] * 9, next_for_frame) == "sea sea sea sea sea pol"


def test_a_pixels_weight_does_not_depend_on_whether_its_particle_was_found(observations, truth):
    """Or the weights would confirm whatever the first rounds had found."""
    rng = np.random.default_rng(0)
    images = rng.normal(observations.images, np.sqrt(1e-4 + 2e-3 * observations.images.clip(0))).astype(np.float32)
    noisy = replace(observations, images=images)
    whole, partial = (
        with_haze_and_noise(noisy, fitted(noisy, particles, steps=1), False).weights
        for particles in (truth, truth[np.arange(len(truth)) % 50 > 0])
    )
    assert whole.max() > 5 * whole.min()
    assert np.abs(np.log(partial / whole)).max() < np.log(whole.max() / whole.min()) / 4


def test_the_haze_is_exchanged_in_a_copy_of_the_recorded_images(observations, truth):
    rng = np.random.default_rng(0)
    recorded = (rng.normal(observations.images + 0.03, 0.02) * (observations.flags > 0)).astype(np.float32)
    given = replace(observations, images=recorded.copy())
    refined = given
    for _ in range(2):
        refined = with_haze_and_noise(refined, fitted(refined, truth, steps=1), False)
        assert np.abs(refined.images + refined.haze - recorded).max() < 1e-5
    assert np.median(refined.haze[observations.flags > 0]) == pytest.approx(0.03, abs=0.01)
    assert np.array_equal(given.images, recorded)


@pytest.mark.slow
def test_a_noisy_solve_settles_and_survives_a_change_far_below_its_noise():
    laboratory = Laboratory(electrons=200.0, spread=0.8, speckle=0.2, specks=0.05)
    frames = replace(SMALL, laboratory=laboratory).frames()
    built = preparation.prepare_problem(frames, Settings(), Progress())
    solution = joint.reconstruct(built, Settings(), None, Progress())[0]
    totals = {number: step.energy.total for number, step in solution.history}
    held = [totals[n] for n, each in enumerate(solution.rounds, 1) if each.phase is Phase.SETTLING]
    assert not solution.out_of_rounds
    assert solution.rounds[-1].changed < 0.01
    assert held[-1] < 1.001 * totals[len(solution.rounds) - len(held)]
    assert (np.diff(held) < 1e-3 * held[0]).all()

    rng = np.random.default_rng(0)
    darker = [images - ((rng.random(images.shape) < 0.01) & (images > 0)) for images in frames.images]
    first, second = (jointpiv.solve(each).particles.positions for each in (frames, replace(frames, images=darker)))
    common = np.count_nonzero(spatial.KDTree(first).query(second)[0] < 0.5 * built.units.voxel)
    assert common > 0.98 * max(len(first), len(second))


def test_a_solve_that_is_stopped_within_the_pyramid_ends_on_the_recorded_images(frames):
    built = preparation.prepare_problem(frames, Settings(), Progress())
    solution = joint.reconstruct(built, Settings(pyramid_levels=4, max_rounds=2), None, Progress())[0]
    assert solution.out_of_rounds
    assert [each.phase for each in solution.rounds] == [Phase.STARTING, Phase.BLURRED]
    assert solution.fit.observations.psf.sigma == built.observations.psf.sigma


@pytest.mark.slow
def test_crowded_images_are_solved_and_explained():
    case = Case(ppp=0.7, size=(176, 128, 352), seed=3)
    result = jointpiv.solve(case.frames())
    scores = score(case, result.particles, result.flow)
    assert result.report.reliable
    assert scores.precision > 99
    assert scores.recall > 96
    assert min(each.explained for each in pipeline.explain(case.frames(), result.particles, Settings())) > 0.99


def test_the_first_failed_check_leads_the_warnings():
    report = Report(1.0, {}, warnings=["a remark"])
    assert verdict.with_checks(report, verdict.check_coherence(0.1, 16) + verdict.check_persistence(0.9, "")) == report
    failed = verdict.with_checks(report, verdict.check_links(0.3) + verdict.check_coherence(4, 16))
    assert not failed.reliable
    assert ["30% of the particles" in text for text in failed.warnings] == [True, False]
    assert verdict.with_checks(failed, verdict.check_persistence(0.1, "")) == failed


def test_the_domain_grows_into_the_light(frames):
    inner = Volume(0.4 * SMALL.volume.min, 0.4 * SMALL.volume.max)
    built = problem.build_problem(replace(frames, volume=inner), frames.cameras, Settings())
    lit = built.units.box(SMALL.volume)
    domain = built.observations.domain
    assert domain.grown(1.0).contains(lit.lattice(2)).all()
    assert domain.size[1] < lit.size[1] + 2 * (16 + 9)  # these faces are seen edge on: good to a tile and a push


def test_the_search_box_keeps_to_a_light_sheet_and_does_not_eat_into_it():
    rng = np.random.default_rng(0)
    domain = Volume([0, 0, 0], [2000, 1000, 500])
    tracers = rng.uniform([0, 0, 200], [2000, 1000, 300], (20_000, 3))
    points = np.r_[tracers, rng.uniform(domain.min, domain.max, (200, 3))]
    for _ in range(20):
        box = search_box(domain, points, 10.0)
        points = points[box.contains(points)]
    assert box.contains(tracers).all()
    assert box.size[2] < 130


@pytest.fixture
def calls(monkeypatch):
    """calls(module, name) returns a list that gets the arguments of each call."""

    def watch(module, name):
        seen = []
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, **named: seen.append(given) or function(*given, **named))
        return seen

    return watch


def test_one_loop_serves_pairs_tracking_and_the_report(calls, tmp_path):
    users = [calls(module, "minimise") for module in (joint, tracker, explanation)]
    recording = jointpiv.open_recording(replace(SMALL, exposures=3).write(tmp_path))
    jointpiv.run(recording, tmp_path / "out")
    assert not users[2], "the report takes the picture that the solve has left"
    jointpiv.run(recording, tmp_path / "later", pairs=slice(1, 2))
    schedules = [schedule.PAIR, schedule.NEXT_FRAME, schedule.GIVEN_PARTICLES]
    assert [{id(call[1]) for call in seen} for seen in users] == [{id(each)} for each in schedules]


@pytest.mark.slow
@pytest.mark.parametrize(("exposures", "tracking", "pairs"), [(2, "auto", 1), (4, "off", 3), (4, "auto", 1)])
def test_a_run_cleans_each_pair_once_and_checks_the_view_once(exposures, tracking, pairs, calls, tmp_path):
    experiment = replace(SMALL, exposures=exposures, seed=40 + exposures + pairs).write(tmp_path)
    cleanings = calls(survey, "clean")
    views = calls(coverage, "_checked_share")
    jointpiv.run(jointpiv.open_recording(experiment), tmp_path / "out", Settings(tracking=tracking))
    assert len(cleanings) == 4 * pairs
    assert len(views) <= 1


def test_counting_the_particles_costs_no_second_read_and_no_stale_one(calls, tmp_path):
    recording = jointpiv.open_recording(replace(SMALL, exposures=3).write(tmp_path))
    assert recording.particle_count > 500
    reads = calls(sequence, "read_image")
    recording[0].images[0][:] = 0
    assert reads == []
    assert recording[0].images[0].any()


def test_changed_images_are_cleaned_anew(frames):
    own = replace(frames, images=[images.copy() for images in frames.images])
    before = survey.clean_frames(own)
    own.images[2][:] = own.images[2][::-1].copy()
    assert [old is new for old, new in zip(before, survey.clean_frames(own), strict=True)] == [True, True, False, True]


def test_a_pipeline_cleans_once_and_a_solve_unpacks_once(calls, tmp_path):
    cleanings = calls(survey, "clean")
    solve = after(
        after(reader_of(replace(SMALL, seed=50).write(tmp_path)), filters.JointPIVCleaning), filters.JointPIVSolve
    )
    solve.UpdateInformation()
    unpackings = calls(vtk_recording, "frames_from_vtk")
    solve.Update()
    assert len(unpackings) == 1
    solve.SetGridSpacing(0.8)
    images = after(solve, filters.JointPIVImages)
    images.Update()
    assert images.GetOutputDataObject(1).GetNumberOfPoints() > 700
    assert len(cleanings) == 4


def test_moved_cameras_need_one_problem_and_one_test_of_agreement(frames, calls, monkeypatch):
    monkeypatch.setattr(verdict, "MOST_UNEXPLAINED", -1)
    problems = calls(preparation, "build_problem")
    agreements = calls(problem, "CameraAgreement")
    cameras = [moved_in_image(camera, 3 * (k == 1), -4 * (k == 1)) for k, camera in enumerate(frames.cameras)]
    report = jointpiv.solve(replace(frames, cameras=cameras), Settings(max_rounds=1)).report
    assert report.disparity[0] > 1
    assert not report.reliable  # so it also looked for swapped cameras a second time
    assert (len(problems), len(agreements)) == (1, 1)


def test_a_results_closeup_shows_its_window_of_the_sensor(frames, solved):
    closeup = solved.report.closeup
    top, bottom, left, right = closeup.window
    cleaned, residual = images_of(closeup)
    raw = frames.images[closeup.camera][0, top:bottom, left:right]
    inner = np.s_[: len(raw) - 20, : raw.shape[1] - 20]
    assert np.corrcoef(raw[inner].ravel(), cleaned[inner].ravel())[0, 1] > 0.8
    assert np.sum(residual**2) < 0.05 * np.sum(cleaned**2)
    assert min(closeup.explained) == closeup.explained[closeup.camera] > 0.95


def test_a_crowded_solve_takes_all_its_steps_however_little_each_gains(problem):
    state = State(pair_start(problem, Settings(), None, Progress()), Settings())
    plan = schedule.PAIR.plans[Phase.SEARCHING]
    for _ in range(3):
        steps.descend(state, plan)
    assert len(state.fit.history) < plan.iterations
    state.rounds.append(Round(Phase.THINNING, 1000, 0.1, 0.4, 0.0, 0.0, 0.0, 0.5, True, False))
    steps.descend(state, plan)
    assert len(state.fit.history) == plan.iterations
