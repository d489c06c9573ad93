"""Predicting, linking and keeping tracks, on detections that are made by hand."""

import numpy as np
import pytest

from jointpiv import Report, Volume
from jointpiv.flow.field import Flow
from jointpiv.reconstruction.verdict import GhostCount
from jointpiv.tracking.active import ActiveTracks
from jointpiv.tracking.detections import Detections
from jointpiv.tracking.persistence import PersistentTracks
from jointpiv.tracking.tracker import TrackedFrame

REST = Flow.at_rest(Volume([-200] * 3, [200] * 3), 50, 0.3)
STARTS = Volume([-100] * 3, [100] * 3).lattice(4)


def detected(positions, significances=20.0, decoys=False):
    ones = np.ones(len(positions), np.float32)
    judged = (ones * np.float32(significances), ones > 0, (ones > 0) & decoys)
    return Detections(np.float32(positions), ones, 0.01 * ones, 4 * np.int32(ones), *judged)


def falling(frame):
    return STARTS + np.array([3 * frame, 0, 0.4 * frame**2])


def followed(frames):
    """The tracks after the given positions, and each frame's ids."""
    tracks = ActiveTracks(1.0)
    count = len(frames[0])
    ids = [tracks.extend(detected(frames[0]), np.full(count, -1)), tracks.extend(detected(frames[1]), np.arange(count))]
    for positions in frames[2:]:
        prediction = tracks.predict(REST)
        found = detected(positions)
        ids.append(tracks.extend(found, tracks.match(prediction.best, found, 60.0), prediction))
    return tracks, ids


def test_ids_follow_shuffled_particles_and_the_predictor_learns_their_acceleration():
    order = np.random.default_rng(0).permutation(len(STARTS))
    tracks, ids = followed([*map(falling, range(6)), falling(6)[order]])
    best = tracks.predict(REST).best
    assert np.array_equal(ids[-1], order)
    assert best.points == pytest.approx(falling(7)[order], abs=1e-3)
    assert best.sigmas == pytest.approx(0.1, abs=1e-3)
    assert tracks.last_displacements()[1] == pytest.approx(falling(6) - falling(5), abs=1e-4)


@pytest.mark.parametrize(("gap", "same"), [(2, True), (3, False)])
def test_an_unseen_particle_keeps_its_id_for_two_frames(gap, same):
    frames = [falling(frame)[int(5 <= frame < 5 + gap) :] for frame in range(6 + gap)]
    ids = followed(frames)[1][-1]
    assert ids[0] == (0 if same else len(STARTS))
    assert np.array_equal(ids[1:], np.arange(1, len(STARTS)))


def test_a_close_detection_wins_and_an_unlikely_one_starts_a_track():
    tracks, _ = followed(list(map(falling, range(6))))
    expected = falling(6)
    found = detected([expected[0] + (1.8, 0, 0), expected[0] + (0.3, 0, 0), expected[1] + (2, 0, 0), expected[2] + 6])
    assert tracks.match(tracks.predict(REST).best, found, 60.0).tolist() == [-1, 0, 1, -1]


def test_tracks_replayed_backwards_predict_the_past():
    tracks, ids = followed(list(map(falling, range(7))))
    tracks.forget()
    for frame in (6, 5, 4, 3, 2):
        tracks.replay(detected(falling(frame)), ids[frame])
    assert tracks.predict(REST).best.points == pytest.approx(falling(1), abs=1e-3)
    assert np.array_equal(tracks.ids, ids[0])


def persistent(lives, points=STARTS):
    """`lives` has each track's frames, its significance in one frame, and whether it is a decoy."""
    frames = []
    for frame in range(10):
        ids = np.flatnonzero([frame in life[0] for life in lives])
        significances, decoys = (np.array([life[k] for life in lives])[ids] for k in (1, 2))
        found = detected(points[ids], significances, decoys)
        frames.append(TrackedFrame(found, ids, Report(1.0, {}), [], "", GhostCount(1, 1.0, 0.0), 0.0))
    return PersistentTracks(frames, None)


def test_only_lasting_and_significant_tracks_are_kept():
    lives = {
        "whole": (range(10), 20),
        "with a gap": ([2, 3, 5], 20),
        "brief": ([4, 5], 20),
        "brief at the end": ([8, 9], 20),
        "faint": (range(1, 8), 4),
        "too faint": (range(10), 3.2),
    }
    tracks = persistent([(*life, False) for life in lives.values()])
    assert tracks.lengths.tolist() == [10, 4, 2, 7]
    assert (tracks.rows.variances[tracks.ids == 1] > 0).tolist() == [True, True, False, True]
    assert tracks.shares[4] == 0.5


def test_tracks_that_are_like_the_decoys_are_dropped_and_no_decoy_is_reported():
    lives = [(range(10), 20, False)] * 300 + [(range(3, 6), 5, False)] * 40 + [(range(3, 6), 5, True)] * 40
    tracks = persistent(lives, np.random.default_rng(0).uniform(-100, 100, (380, 3)))
    assert tracks.lengths.tolist() == [10] * 300
    assert tracks.ghost_shares == [0] * 10
