"""Which images make a pair, and when: by their names, and by the motion where the names do not tell."""

import functools
import itertools
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import jointpiv
from camera_files import write_cine, write_mraw
from jointpiv import InputError, open_recording
from jointpiv.campaign.job import PairDigests
from jointpiv.files.digests import Digests
from jointpiv.progress import Progress
from jointpiv.reconstruction.pairs import solve_pair
from jointpiv.recording import sequence
from jointpiv.recording.changes import Bands
from jointpiv.recording.numbering import numbers_of, steps_of
from jointpiv.recording.timing import Fault, fault_in_series
from jointpiv.synthetic import flows
from jointpiv.tracking.lost_frames import long_steps
from jointpiv_paraview.filters import JointPIVTracks
from support import SMALL, after, edit, for_each_camera, point_array, read_result, read_vtk, reader_of, refilled

CASE = replace(SMALL, ppp=0.02, exposures=17, interval=0.4, noise=0.02)
images_of = functools.cache(CASE.images)


def stored(experiment, moments, name="{:04d}.tif".format, by_moment=False, **others):
    """Each camera stores these moments or, as camera2=..., its own. The names count the moments, or the files."""

    def write(folder, k):
        for n, moment in enumerate(others.get(f"camera{k + 1}", moments)):
            (path := folder / name(moment if by_moment else n)).parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, images_of(k)[moment])

    edit(experiment, f"dt = {SMALL.dt}", f"dt = {CASE.dt}")
    refilled(experiment, write)
    experiment.write_text(experiment.read_text().replace("/*", "/*" * (1 + name(0).count("/"))))
    return experiment


def shown(recording):
    """For each pair, the two moments that all cameras show; or the message with which it is refused."""
    found = []
    for pair in range(len(recording)):
        try:
            images = recording[pair].images
        except InputError as error:
            found.append(str(error))
            continue
        (moments,) = {
            tuple(int(np.all(images_of(k) == image, axis=(1, 2)).argmax()) for image in own)
            for k, own in enumerate(images)
        }
        found.append(moments)
    return found


def consecutive(*runs):
    return [pair for run in runs for pair in itertools.pairwise(run)]


NAMES = {
    "times": lambda n: f"t={(n + 1) * 0.004:g}s.tif",
    "times across a second": lambda n: f"t{0.5 + n / 4:g}.tif",
    "decimal commas": lambda n: f"{(n + 1) * 0.004:g}.tif".replace(".", ",", 1),
    "exponents": lambda n: f"t_{(n + 8) * 1e-5:g}.tif",
    "before the trigger": lambda n: f"img{n - 3:05d}.tif",
    "all before the trigger": lambda n: f"img_{n - 9}.tif",
    "after a dash": lambda n: f"img-{n + 8}.tif",
    "after a dot": lambda n: f"cam1.{n + 8}",
    "in tens": lambda n: f"{10 * n}.tif",
    "by a clock": lambda n: f"{1_700_000_000_000 + 33 * n + n % 2}.tif",
    "with two numbers": lambda n: f"{n}_at_{n * n}.tif",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES.values(), ids=NAMES)
def test_names_give_the_order_of_time(name, experiment):
    recording = open_recording(stored(experiment, range(5), name))
    assert shown(recording) == consecutive(range(5))
    assert not recording.warnings


@settings(derandomize=True, deadline=None)
@given(st.integers(-30, 30), st.sampled_from([1, 5, 0.5, 0.004]), st.sets(st.integers(3, 9), max_size=3))
def test_gaps_are_found_in_any_numbering(start, step, lost):
    kept = [n for n in range(12) if n not in lost]
    names = [Path(f"t={(start + n) * step:g}.tif") for n in kept]
    assert steps_of(numbers_of(names))[0].tolist() == kept


DOUBLE = {
    "letter first": lambda n: f"frame_{'ab'[n % 2]}_{n // 2:04d}.tif",
    "letter last": lambda n: f"run{n // 2 + 8}.T000.L{'AB'[n % 2]}.TIF",
    "numbered on": lambda n: f"{n:03d}{'ab'[n % 2]}.tif",
    "in folders": lambda n: f"{'AB'[n % 2]}/{n // 2}.tif",
    "pulse first": lambda n: f"pulse{1 + n % 2}_{n // 2}.tif",
}
STRADDLED = (0, 1, 5, 6, 10, 11)


@pytest.mark.slow
@pytest.mark.parametrize("name", DOUBLE.values(), ids=DOUBLE)
def test_double_frames_by_their_names_and_one_lost_exposure(name, cli, experiment):
    assert shown(open_recording(stored(experiment, STRADDLED, name))) == [(0, 1), (5, 6), (10, 11)]
    if "pulse" not in name(0):
        experiment.rename(typed := experiment.with_name("typed.toml"))
        assert cli("init", experiment.parent)[0] == 0
        assert shown(open_recording(experiment)) == shown(open_recording(typed))
    (experiment.parent / "cam3" / name(2)).unlink()
    recording = open_recording(experiment)
    assert (shown(recording), recording.times) == ([(0, 1), (10, 11)], [0, 2])
    assert "camera 3 lacks 1" in recording.warnings[0]


def test_a_is_paired_with_the_b_of_its_number(experiment):
    stored(experiment, (0, 1, 5, 6, 10, 11, 15, 16), DOUBLE["letter last"])
    for path in [*experiment.parent.glob("cam?/run8.*LA.TIF"), *experiment.parent.glob("cam?/run11.*LB.TIF")]:
        path.unlink()
    assert shown(open_recording(experiment)) == [(5, 6), (10, 11)]


def test_two_runs_named_a_and_b_are_no_double_frames(experiment):
    recording = open_recording(stored(experiment, (0, 1, 2, 9, 10, 11), lambda n: f"run_{'ab'[n // 3]}_{n % 3}.tif"))
    found = shown(recording)
    assert found[:2] + found[3:] == consecutive(range(3), range(9, 12))
    assert "a frame was lost" in found[2]


def test_plain_double_frames_are_told_and_drafted(cli, experiment):
    found = shown(open_recording(stored(experiment, STRADDLED)))
    assert found[::2] == [(0, 1), (5, 6), (10, 11)]
    assert ['set sequence = "double-frame".' in each for each in found[1::2]] == [True, True]
    experiment.unlink()
    assert cli("init", experiment.parent)[0] == 0
    assert shown(open_recording(experiment)) == found[::2]


@pytest.mark.parametrize(
    ("moments", "by_moment", "expected"),
    [
        (STRADDLED, True, [(0, 1), (5, 6), (10, 11)]),
        ((0, 1, 2, 4, 5, 6, 7), True, [(0, 1), (4, 5), (6, 7)]),
        ((0, 1, 5, 10, 11, 15), False, [(0, 1), "not one double frame", "not one double frame"]),
    ],
)
def test_declared_double_frames_keep_their_partners(moments, by_moment, expected, experiment):
    edit(stored(experiment, moments, by_moment=by_moment), "dt =", 'sequence = "double-frame"\ndt =')
    for found, wanted in zip(shown(open_recording(experiment)), expected, strict=True):
        assert found == wanted or wanted in found


def test_stacked_exposures_are_noticed(experiment):
    refilled(experiment, lambda folder, k: tifffile.imwrite(folder / "0.tif", np.vstack(images_of(k)[:2])))
    with pytest.raises(InputError, match='sequence = "stacked"'):
        open_recording(experiment)
    refilled(
        experiment,
        lambda folder, k: tifffile.imwrite(folder / "0.tif", np.vstack([images_of(k)[0], images_of(k)[0, ::-1]])),
    )
    assert len(open_recording(experiment)) == 1


def test_four_pulses_make_three_pairs_with_their_own_intervals(experiment):
    stored(experiment, (0, 1, 3, 4, 10, 11, 13, 14))
    edit(experiment, f"dt = {CASE.dt}", f"pulse_intervals = {[CASE.dt, 2 * CASE.dt, CASE.dt]}\npair_interval = 0.5")
    recording = open_recording(experiment)
    assert shown(recording) == consecutive((0, 1, 3, 4), (10, 11, 13, 14))
    assert recording.times == pytest.approx([shot + n * CASE.dt for shot in (0, 0.5) for n in (0, 1, 3)])
    particles = jointpiv.solve(recording[1]).particles
    truth = CASE.velocity(particles.positions)
    assert (particles.velocities * truth).sum() / np.square(truth).sum() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_tracks_keep_their_times_across_a_gap_in_the_shell_and_in_paraview(cli, experiment, tmp_path, messages):
    moments = (0, 1, 2, 5, 6, 7)
    code, _, errors = cli("run", stored(experiment, moments, by_moment=True), "-o", tmp_path / "out", "-q")
    assert code == 0
    assert "all cameras lack 2 after 0002.tif" in errors
    assert "all cameras lack" in (tmp_path / "out" / "report.html").read_text()
    assert sorted(path.stem[-1] for path in (tmp_path / "out").glob("particles_*")) == list("0134")
    assert "4 of 4 pairs were solved before" in cli("run", experiment, "-o", tmp_path / "out")[1]
    (tracks := after(reader := reader_of(experiment), JointPIVTracks)).Update()
    assert reader.GetTimestepValues() == pytest.approx(np.multiply(moments[:-1], CASE.dt))
    for lines in (read_vtk(tmp_path / "out" / "tracks.vtp"), tracks.GetOutputDataObject(0)):
        times = point_array(lines, "time") / CASE.dt
        assert np.unique(times) == pytest.approx(moments)
        assert not set(point_array(lines, "id")[times < 3]) & set(point_array(lines, "id")[times > 3])
    assert "all cameras lack" in messages()


def test_cameras_are_kept_in_step_by_their_numbers(experiment):
    stored(experiment, range(8), by_moment=True, camera2=(0, 1, 2, 4, 5, 6, 7, 8), camera4=range(1, 7))
    recording = open_recording(experiment)
    found = shown(recording)
    assert found[:1] + found[2:] == consecutive((1, 2), (4, 5, 6))
    assert "camera 2: frames are missing between 0002.tif and 0004.tif" in found[1]
    assert not recording.gaps


def test_a_camera_that_lost_every_second_frame_is_not_taken_for_a_slower_count(experiment):
    with pytest.raises(InputError, match="no two consecutive frames"):
        open_recording(stored(experiment, range(5), by_moment=True, camera2=(0, 2, 4)))


@pytest.mark.parametrize(
    ("moments", "causes", "keys"),
    [
        ((0, 1, 2, 3, 5, 6, 7, 8), {3: "lost_before = [4]"}, "lost_before = [4]"),
        ((0, 3, 4, 5, 6, 7), {0: "lost_before = [1]"}, "lost_before = [1, 1]"),
        ((0, 1, 2, 2, 3, 4), {2: "extra_images = [3]"}, "extra_images = [3]"),
        ((0, 1, 2, 2, 4, 5, 6), {2: "twice", 3: "lost"}, "extra_images = [3]\nlost_before = [3]"),
        ((0, 1, 2, 4, 3, 5, 6, 7), dict.fromkeys((2, 3, 4), "out of order"), None),
    ],
)
def test_faults_that_only_the_motion_shows_cost_their_own_pairs(moments, causes, keys, experiment):
    found = shown(open_recording(stored(experiment, moments)))
    for n, pair in enumerate(consecutive(moments)):
        assert causes[n] in found[n] if n in causes else found[n] == pair
    if keys:
        for_each_camera(experiment, keys)
        mended = open_recording(experiment)
        sound = [
            (time / CASE.dt, pair)
            for n, (time, pair) in enumerate(zip(mended.times, shown(mended), strict=True))
            if n not in mended.gaps
        ]
        assert [pair for _, pair in sound] == [(a, b) for a, b in consecutive(sorted(set(moments))) if b == a + 1]
        assert [time for time, _ in sound] == pytest.approx([pair[0] for _, pair in sound])
    else:
        edit(experiment, "dt =", "check_timing = False\ndt =")
        assert shown(open_recording(experiment)) == consecutive(moments)


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ({"camera3": (4, 8, 12)}, r"camera 3 is 1 frame ahead.*lost_before = \[0\]"),
        ({"camera1": (4, 8, 12)}, r"camera 1 is 1 frame ahead"),
        ({f"camera{k}": (8, 12, 16) for k in (1, 3, 4)}, r"camera 2 is 2 frames behind.*extra_images = \[0, 1\]"),
    ],
)
def test_a_camera_out_of_step_is_named(own, cause, experiment):
    stored(experiment, (0, 4, 8), **own)
    recording = open_recording(experiment)
    with pytest.raises(InputError, match=cause):
        solve_pair(recording[0], jointpiv.Settings(), Progress(), recording)


def test_a_run_does_not_resume_past_a_key_that_mends_it(experiment, tmp_path):
    def keys():
        digests = PairDigests(open_recording(experiment), Digests(tmp_path))
        return [digests.of(range(pair, pair + 1)) for pair in range(3)]

    stored(experiment, range(5))
    before = keys()
    for_each_camera(experiment, "lost_before = [3]")
    assert [old == new for old, new in zip(before, keys(), strict=True)] == [True, True, False]


def test_the_keys_that_a_message_advises_bring_a_camera_into_step(experiment):
    stored(experiment, range(6), camera3=range(3, 9))
    edit(experiment, '"cam3/*"', '"cam3/*"\nlost_before = [0, 0, 0]')
    assert shown(open_recording(experiment)) == consecutive(range(3, 6))


def test_a_lone_pair_of_copies_is_not_solved(experiment):
    with pytest.raises(InputError, match="identical"):
        jointpiv.solve(open_recording(stored(experiment, (0, 0)))[0])


def test_unlit_frames_at_the_start_do_not_stop_the_run(cli, experiment, tmp_path):
    stored(experiment, range(9))
    rng = np.random.default_rng(0)
    for path in experiment.parent.glob("cam?/000[0-3].tif"):
        lit = tifffile.imread(path)
        darkest = np.quantile(lit, [0.03, 0.2])
        tifffile.imwrite(path, rng.normal(darkest[1], np.ptp(darkest), lit.shape).clip(0).astype(lit.dtype))
    code, _, errors = cli("run", experiment, "-o", tmp_path / "out", "-q", "--pairs", "0:5")
    assert code == 1
    assert [f"image 000{n}.tif is unlit" in errors for n in range(4)] == [True] * 4
    assert [path.name for path in (tmp_path / "out").glob("particles_*")] == ["particles_0004.vtp"]


def faults_of(travel, jolts=0.0):
    """In the images of sheared particles that have come so far by each frame, with noise of their own."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 200, (800, 2))
    speeds = np.c_[0.8 + 0.3 * np.sin(points[:, 1] / 40), rng.uniform(-0.5, 0.5, len(points))]
    bands = []
    for way, jolt in zip(travel, np.broadcast_to(jolts, len(travel)), strict=True):
        fine = np.histogram2d(*((points + way * speeds + jolt) % 200).T, 400, [(0, 200)] * 2)[0]
        bands.append(Bands.of(ndimage.gaussian_filter(fine, 2)[::2, ::2] * 25 + rng.normal(0, 0.03, (200, 200))))
    faults = (fault_in_series(dict(enumerate(bands, -n)).get) for n in range(len(bands) - 1))
    return {n: fault for n, fault in enumerate(faults) if fault not in (Fault.NONE, Fault.UNEVEN)}


STEPS = np.arange(14.0)
FLOWS = {
    "at rest": 0 * STEPS,
    "starting": 3 * np.maximum(STEPS - 6, 0),
    "stopping": 3 * np.minimum(STEPS, 6),
    **{f"swinging in {period}": period / 2 * np.sin(2 * np.pi * STEPS / period + 0.3) for period in (4, 5, 8, 12)},
}


@pytest.mark.parametrize("travel", FLOWS.values(), ids=FLOWS)
def test_unsteady_flows_raise_no_alarm(travel):
    assert not faults_of(travel)


@pytest.mark.parametrize("speed", [0.5, 2, 6])
def test_slow_and_fast_flows_show_losses_and_copies_but_not_jolts(speed):
    assert faults_of(speed * np.r_[0:5, 6:12, 11:15]) == {4: Fault.LONG, 10: Fault.REPEATED}
    assert not faults_of(speed * STEPS, 1.0 * (STEPS == 6))


def in_hdf5(path, film, count):
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", (count, *film.shape[1:]), film.dtype, chunks=(1, *film.shape[1:]))[-2:] = film


def in_mraw(path, film, count):
    write_mraw(path, film, 16, ".cih")
    edit(path.with_suffix(".cih"), "Total Frame : 2", f"Total Frame : {count}")
    with open(path, "wb") as file:  # most systems store no zeros for what is skipped
        file.seek((count - 2) * film[0].nbytes)
        file.write(film.tobytes())


FILMS = {"h5": in_hdf5, "mraw": in_mraw, "cine": lambda path, film, count: write_cine(path, film, 16, count)}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", FILMS)
def test_a_long_film_opens_by_one_frame(suffix, experiment, monkeypatch):
    def write(folder, k):
        FILMS[suffix](folder / f"film.{suffix}", images_of(k)[:2].astype(np.uint16), 100_000)

    pages = []
    read = sequence.read_image
    monkeypatch.setattr(sequence, "read_image", lambda path, page: pages.append(page) or read(path, page))
    edit(experiment, "dt =", "check_timing = false\ndt =")
    recording = open_recording(refilled(experiment, write))
    assert (len(recording), pages) == (99_999, [0] * 4)
    assert np.array_equal(recording[-1].images[3], images_of(3)[:2])


def test_litter_is_no_image(experiment):
    stored(experiment, range(3))
    for folder in experiment.parent.glob("cam?"):
        for name in ("Thumbs.db", ".DS_Store", "._0000.tif", "desktop.ini", "notes.txt", "0001.tif_targets", "run.cih"):
            (folder / name).write_bytes(b"\xd0\xcf\x11\xe0 no image")
    assert shown(open_recording(experiment)) == consecutive(range(3))


STAMPED = {
    "cine": lambda path, film, first: write_cine(path, film, first=first, times=CASE.dt * np.arange(len(film))),
    "mraw": lambda path, film, first: write_mraw(path, film, 16, first=first, step=1, rate=round(1 / CASE.dt)),
}


def filmed(experiment, suffix, starts=(0, 0, 0, 0)):
    """Each camera's film has six frames from its start, and numbers them from before the trigger."""
    edit(experiment, f"dt = {SMALL.dt}", f"dt = {CASE.dt}")
    return refilled(
        experiment,
        lambda folder, k: STAMPED[suffix](folder / f"a.{suffix}", images_of(k)[starts[k] :][:6], starts[k] - 9),
    )


@pytest.mark.parametrize("suffix", STAMPED)
def test_films_that_start_apart_are_paired_by_their_frame_numbers(suffix, experiment):
    assert shown(open_recording(filmed(experiment, suffix, (0, 2, 1, 0)))) == consecutive(range(2, 6))


@pytest.mark.parametrize("suffix", STAMPED)
def test_a_films_rate_drafts_dt_and_refuses_another(suffix, cli, experiment):
    filmed(experiment, suffix)
    for dt in (1000 * CASE.dt, 1):  # in milliseconds, and per frame
        (other := experiment.with_name("other.toml")).write_text(experiment.read_text().replace(str(CASE.dt), str(dt)))
        assert open_recording(other)[0].dt == dt
    edit(experiment, f"dt = {CASE.dt}", f"dt = {2 * CASE.dt}")
    with pytest.raises(InputError, match=f"625 frames a second. Set dt = {CASE.dt}"):
        open_recording(experiment)
    experiment.unlink()
    assert cli("init", experiment.parent)[0] == 0
    assert open_recording(experiment)[0].dt == pytest.approx(CASE.dt)


def test_a_films_time_stamps_show_the_frame_that_it_lost(experiment):
    moments = np.array([0, 1, 2, 4, 5, 6])
    edit(experiment, f"dt = {SMALL.dt}", f"dt = {CASE.dt}")
    refilled(
        experiment, lambda folder, k: write_cine(folder / "a.cine", images_of(k)[moments], times=CASE.dt * moments)
    )
    recording = open_recording(experiment)
    sound = [n for n in range(len(recording)) if n not in recording.gaps]
    assert [shown(recording)[n] for n in sound] == consecutive((0, 1, 2), (4, 5, 6))
    assert [recording.times[n] / CASE.dt for n in sound] == pytest.approx([0, 1, 4, 5])


@settings(max_examples=300)
@given(st.floats(6, 60), st.floats(0, 7), st.sampled_from([0, 0.3, 3]))
def test_the_steps_of_a_swinging_flow_are_not_too_long(period, phase, mean):
    speeds = mean + np.sin(2 * np.pi * STEPS / period + phase)
    assert not long_steps({n: each for n, each in enumerate(speeds) if abs(each) > 0.01})


@pytest.mark.parametrize("lost", [[0], [1], [6], [13], [5, 6], [5, 7], [1, 3, 5, 7, 9, 11]], ids=str)
def test_long_steps_are_found_anywhere(lost):
    assert list(long_steps(dict(enumerate((1 + 0.02 * STEPS) * (1 + np.isin(STEPS, lost)))))) == lost


@given(st.floats(20, 60), st.floats(0, 7))
def test_a_long_step_is_found_in_a_pulsing_flow(period, phase):
    speeds = 1.5 + np.sin(2 * np.pi * STEPS / period + phase)
    assert list(long_steps(dict(enumerate(speeds * (1 + (STEPS == 6)))))) == [6]


@pytest.mark.slow
@pytest.mark.parametrize("interval", [0.05, 3.0], ids=["slow", "fast"])
def test_the_tracks_show_a_lost_frame(interval, cli, tmp_path):
    case = replace(CASE, ppp=0.03, exposures=9, interval=interval, noise=0.01)
    experiment = case.write(tmp_path)
    for folder in tmp_path.glob("cam?"):
        for n in range(4, 8):
            (folder / f"{n + 1:04d}.tif").replace(folder / f"{n:04d}.tif")
    code, _, errors = cli("run", experiment, "-o", tmp_path / "out", "-q")
    assert code == 1
    assert "a frame was lost" in " ".join(errors.split())
    written = [int(path.stem[-4:]) for path in sorted(tmp_path.glob("out/particles_*.vtp"))]
    assert written == [0, 1, 2, 4, 5, 6]
    for pair in written:
        particles = read_result(tmp_path / "out", pair)[0]
        truth = case.velocity(particles.positions)
        assert (particles.velocities * truth).sum() / np.square(truth).sum() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_plain_double_frames_of_a_jet_are_drafted_and_checked(cli, tmp_path, monkeypatch):
    def jet(size, rng):
        return lambda points: (5.15 - 4.85 * np.tanh(np.hypot(points[:, 1:2], points[:, 2:]) / 10 - 3)) * [1, 0, 0]

    monkeypatch.setitem(flows.FLOWS, "jet", jet)
    case = replace(SMALL, flow="jet", ppp=0.02, size=(200, 200, 100), exposures=17)
    experiment = case.write(tmp_path)
    for folder in tmp_path.glob("cam?"):
        kept = [tifffile.imread(folder / f"{5 * (n // 2) + n % 2:04d}.tif") for n in range(8)]
        for path in folder.iterdir():
            path.unlink()
        for n, image in enumerate(kept):
            tifffile.imwrite(folder / f"{n}.tif", image)
    code, output, errors = cli("check", experiment)
    assert code == 1
    assert 'sequence = "double-frame"' in " ".join((output + errors).split())
    assert float(output.partition("up to about ")[2].split()[0]) == pytest.approx(10, abs=1)
    experiment.unlink()
    assert cli("init", tmp_path)[0] == 0
    assert len(open_recording(experiment)) == 4
