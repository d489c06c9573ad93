"""Counting ghosts by decoys, on drawn particles of which it is known which are ghosts."""

import numpy as np
import pytest
from hypothesis import given

from jointpiv.cameras.rig import jacobians
from jointpiv.particles.decoys import LIKELIEST_GHOST, crowding, ghost_share, ghost_shares_by_traits
from jointpiv.selfcal.correction import observable
from support import seeds


def population(seed, ghosts, stride, apart=1.0):
    """Traits, and each particle's kind: 0 for the 8,000 tracers, 1 for ghosts, and 2 for decoys."""
    kinds = np.repeat([0, 1, 2], [8000, ghosts, ghosts // stride])
    traits = np.random.default_rng(seed).normal(0, (0.4, 1), (len(kinds), 2))
    return traits + np.where(kinds == 0, apart, 0)[:, None] - (0.4, 1), kinds


@pytest.mark.parametrize("stride", [1, 5])
@given(seed=seeds)
def test_the_probabilities_are_the_shares_of_ghosts_among_like_particles(stride, seed):
    traits, kinds = population(seed, 4000, stride)
    probabilities = ghost_shares_by_traits(traits, kinds == 2, stride)
    for low, high in ((0, 0.05), (0.05, 0.3), (0.3, 0.7)):
        alike = (probabilities > low) & (probabilities <= high) & (kinds < 2)
        assert probabilities[alike].mean() == pytest.approx(np.mean(kinds[alike] == 1), abs=0.01, rel=0.25)


@pytest.mark.parametrize(("ghosts", "apart", "most"), [(500, 1.5, 0.01), (8000, 1.0, 0.06)])
def test_most_tracers_are_kept_and_the_decoys_count_the_ghosts_that_pass(ghosts, apart, most):
    counts = []
    for seed in range(4):
        traits, kinds = population(seed, ghosts, 2, apart)
        counts.append(np.bincount(kinds[ghost_shares_by_traits(traits, kinds == 2, 2) < LIKELIEST_GHOST], minlength=3))
    tracers, passed, decoys = np.sum(counts, axis=0)
    assert tracers > 0.65 * 8000 * 4
    assert passed / (tracers + passed) < most
    assert ghost_share(tracers + passed, decoys, 2) == pytest.approx(passed / (tracers + passed), abs=0.003, rel=0.25)


def test_crowding_shows_a_light_sheet_among_ghosts():
    rng = np.random.default_rng(0)
    points = np.r_[rng.uniform((0, 0, 90), (200, 200, 110), (2000, 3)), rng.uniform(0, 200, (2000, 3))]
    logs = crowding(points, rng.uniform(5, 20, 4000), np.arange(4000) >= 3000)
    beside = np.abs(points[:, 2] - 100) > 40
    assert np.median(logs[:2000]) - np.median(logs[beside]) == pytest.approx(np.log(21), abs=0.6)


def test_no_move_of_the_world_undoes_the_decoys_rig(observations):
    offsets = observations.decoy_offsets[None]
    slopes = jacobians(observations.rig, np.zeros((1, 1, 3), np.float32))
    assert np.linalg.norm(observable(offsets, slopes), axis=2).min() > 4 * observations.psf.sigma
