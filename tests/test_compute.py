"""Neighbour searches, threads, trends and digests."""

import inspect
import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, spatial

from jointpiv.cameras.polynomial import all_exponents, monomials
from jointpiv.compute import grants, jit, morphology
from jointpiv.compute.digest import digest_arrays
from jointpiv.compute.filters import filtered
from jointpiv.compute.neighbours import mutually_nearest, nearest, nearest_rows
from jointpiv.compute.statistics import smooth_trend
from jointpiv.compute.threads import thread_map
from support import seeds


@given(seed=seeds, radius=st.floats(0.5, 30))
def test_nearest_matches_a_kd_tree(seed, radius):
    queries, points = np.random.default_rng(seed).uniform(0, (50, 20, 30), (2, 300, 3)).astype(np.float32)
    distances, expected = spatial.KDTree(points).query(queries - 5)
    assert np.array_equal(nearest(queries - 5, points, radius), np.where(distances < radius, expected, -1))


def test_threads_keep_the_order_and_pass_on_errors():
    assert thread_map(lambda n: sum(thread_map(abs, range(n))), range(30)) == [sum(range(n)) for n in range(30)]
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda n: 1 / (n - 17), range(30))


def test_only_mutual_neighbours_are_linked():
    first = np.array([[0, 0, 0], [1, 0, 0], [9, 0, 0]])
    second = np.array([[1.2, 0, 0], [20, 0, 0]])
    assert np.array_equal(mutually_nearest(first, second, 3.0), [[1], [0]])


def test_a_trend_is_kept_only_where_it_is_real():
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (2000, 3))
    terms = monomials(points, all_exponents(2))
    truth = np.c_[0.2 + 0.1 * points[:, 0] * points[:, 2], np.full(2000, -0.3)]
    coefficients = smooth_trend(terms, truth + rng.normal(0, 0.05, truth.shape), np.ones(2000))
    assert terms @ coefficients == pytest.approx(truth, abs=0.02)
    assert not coefficients[1:, 1].any()


def test_a_digest_tells_values_shapes_and_types_apart():
    values = np.arange(6, dtype=np.uint16).reshape(2, 3)
    others = [values, values + 1, values.reshape(3, 2), values.view(np.int16), values[:, ::-1], None]
    assert len({digest_arrays(other) for other in others}) == len(others)
    assert digest_arrays(np.asfortranarray(values)) == digest_arrays(values)


@given(seed=seeds, shape=st.tuples(st.integers(1, 30), st.integers(1, 90)), reach=st.integers(0, 6))
def test_the_separable_filter_is_scipys(seed, shape, reach):
    rng = np.random.default_rng(seed)
    images = rng.normal(size=(2, *shape))
    taps, down = rng.normal(size=(2, 2 * reach + 1))
    expected = ndimage.correlate(images, np.outer(down, taps)[None], mode="nearest")
    assert filtered(images, taps, down) == pytest.approx(expected, abs=1e-4)


@given(seed=seeds, count=st.integers(1, 40), kind=st.sampled_from(["even", "clumped", "plane", "far", "one place"]))
def test_nearest_rows_match_a_kd_tree_however_the_points_lie(seed, count, kind):
    rng = np.random.default_rng(seed)
    queries, points = rng.uniform(0, (50, 20, 30), (2, rng.integers(1, 400), 3))
    points = {"even": points, "clumped": points**4 / 1e5, "plane": points * (1, 1, 0), "far": points + 1e6}.get(
        kind, 0 * points
    )
    distances, rows = nearest_rows(points, queries, count)
    assert distances == pytest.approx(spatial.KDTree(points).query(queries, range(1, min(count, len(points)) + 1))[0])
    assert np.linalg.norm(points[rows] - queries[:, None], axis=2) == pytest.approx(distances)
    assert all(len(set(each)) == len(each) for each in rows.tolist())


@given(seed=seeds, rows=st.integers(1, 12), columns=st.integers(1, 12))
def test_the_morphology_is_scipys(seed, rows, columns):
    image = np.random.default_rng(seed).normal(size=(40, 50))
    assert np.array_equal(morphology.highest_around(image, 2 * rows - 1), ndimage.maximum_filter(image, 2 * rows - 1))
    assert np.array_equal(morphology.lowest_around(image, 2 * rows - 1), ndimage.minimum_filter(image, 2 * rows - 1))
    inner = np.s_[12:-12, 12:-12]
    expected = ndimage.grey_opening(image, (rows, columns))
    assert np.array_equal(morphology.opened(image, rows, columns)[inner], expected[inner])
    expected = ndimage.grey_opening(image, footprint=np.eye(rows, dtype=bool))
    assert np.array_equal(morphology.opened_diagonally(image, rows)[inner], expected[inner])


@pytest.mark.parametrize(
    ("line", "folder", "limit", "key"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_schedulers_limit_bounds_the_memory_that_is_left(line, folder, limit, key, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"7:cpu:/other\n{line}\n")
    for group, most in (("job", "5000"), ("job/step", "max")):
        (path := tmp_path / folder / group).mkdir(parents=True)
        (path / limit).write_text(f"{most}\n")
        (path / "memory.stat").write_text(f"file 3000\n{key} 1200\n")
    assert grants.memory_left() > 1e6
    monkeypatch.setattr(grants, "_GROUPS", tmp_path)
    monkeypatch.setattr(grants, "_OWN_GROUPS", tmp_path / "own")
    assert grants.memory_left() == 3800


@pytest.mark.parametrize(
    ("line", "files", "slurm", "cores"),
    [
        ("0::/job", {"job/cpu.max": "250000 100000"}, "8", 3),
        ("0::/job", {"job/cpu.max": "max 100000"}, "8", 8),
        ("2:cpu,cpuacct:/job", {"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, "", 1),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "", np.inf),
    ],
)
def test_a_quota_or_slurm_bounds_the_cores(line, files, slurm, cores, tmp_path, monkeypatch):
    for name, text in {"own": line, **files}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(grants, "_GROUPS", tmp_path)
    monkeypatch.setattr(grants, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    assert grants.granted_cores.__wrapped__() == cores


def test_kernels_are_kept_in_a_private_folder_if_the_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    find = inspect.unwrap(jit.cache_folder)
    first = find()
    assert find() == first
    assert first.parent.parent == tmp_path
    first.parent.chmod(0o777)
    assert not find().is_relative_to(first.parent)
