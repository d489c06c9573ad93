"""Where a solve's time goes, what counting its operations would allow, and how much of it many cores could share.

The solver carries no clocks. For the length of one solve, its functions are replaced by ones that time them.
"""

from __future__ import annotations

import sys
import time
import timeit
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import numpy as np

from jointpiv.api import solve
from jointpiv.benchmark.kernels import PSF_KERNELS
from jointpiv.compute.threads import serial_blas, thread_map, with_threads
from jointpiv.energy.comparison import Comparison
from jointpiv.flow.fit import fit_flow
from jointpiv.flow.sampling import sample_flow
from jointpiv.images.cleaning import clean
from jointpiv.imaging.haze import with_haze_and_noise
from jointpiv.linking.voting import vote
from jointpiv.particles.ray_march import candidates_by_peak
from jointpiv.recording.frames import Frames
from jointpiv.selfcal.disparity import find_correction

Work = tuple[float, float]  # multiply-adds, and bytes that must pass through memory

STAGE_COLUMNS = {"case": "", "stage": "", "seconds": ".2f", "floor": ""}
SHARING_COLUMNS = {"case": "", "cores": "d", "serial share %": ".0f", "tasks": "d", "speed-up": ".1f"}

_PER_STEP = 10  # multiply-adds along a line of sight: two cubics, and one bilinear value
_PER_POINT = 192  # of a flow's value at a point, or its adjoint: 4^3 nodes of three components


def stage_rows(label: str, frames: Frames) -> list[dict[str, Any]]:
    """On one thread. A floor is the longer of a stage's multiply-adds and bytes, at this core's best rates."""
    seconds: defaultdict[str, float] = defaultdict(float)
    work: dict[str, np.ndarray] = {}
    within = ["the rest"]

    def timed(stage: str, function: Callable[..., Any], count: Callable[..., Work] | None) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if count:
                work[stage] = work.get(stage, 0) + np.array(count(*arguments))
            within.append(stage)
            start = time.perf_counter()
            try:
                return function(*arguments, **keywords)
            finally:
                spent = time.perf_counter() - start
                seconds[within.pop()] += spent
                seconds[within[-1]] -= spent

        return call

    with ExitStack() as stack, with_threads(1):
        for stage, function, count in _stages():
            stack.enter_context(_replaced(function, timed(stage, function, count)))
        comparing = timed("comparing pixels", Comparison.__call__, _comparing)
        stack.enter_context(mock.patch.object(Comparison, "__call__", comparing))
        start = time.perf_counter()
        solve(frames)
        whole = time.perf_counter() - start
    rest = whole + seconds.pop("the rest")
    rates = _best_rates()
    floors = {stage: f"{(amounts / rates).max():.2f}" for stage, amounts in work.items()}
    spent = [*sorted(seconds.items(), key=lambda each: -each[1]), ("the rest", rest), ("all", whole)]
    return [
        {"case": label, "stage": stage, "seconds": seconds, "floor": floors.get(stage, "")} for stage, seconds in spent
    ]


def sharing_row(label: str, frames: Frames, cores: int) -> dict[str, Any]:
    """An estimate for one pair. The work is cut as for so many cores, and the tasks are timed one after another.

    A step then takes its longest task or an even share of all, whichever is more. `tasks` is their number in the step
    at the median of the shared time. What cutting costs, and waiting for memory or for Python's lock, are not counted.
    """
    steps: list[list[float]] = []
    depth = 0

    def in_turn(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        nonlocal depth
        work = list(items)
        if depth or len(work) < 2:
            return [function(item) for item in work]
        depth = 1
        outcomes = []
        clock = [time.perf_counter()]
        with with_threads(1):
            for item in work:
                outcomes.append(function(item))
                clock.append(time.perf_counter())
        depth = 0
        steps.append(np.diff(clock).tolist())
        return outcomes

    with _replaced(thread_map, in_turn), with_threads(cores):
        whole = timeit.timeit(lambda: solve(frames), number=1)
    serial = whole - sum(map(sum, steps))
    steps.sort(key=len)
    shared = np.cumsum([sum(step) for step in steps])
    tasks = len(steps[np.searchsorted(shared, shared[-1] / 2)])
    expected = serial + sum(max(max(step), sum(step) / cores) for step in steps)
    return dict(zip(SHARING_COLUMNS, (label, cores, 100 * serial / whole, tasks, whole / expected), strict=True))


def _stages() -> Iterator[tuple[str, Callable[..., Any], Callable[..., Work] | None]]:
    for psf_kernel in PSF_KERNELS:
        yield psf_kernel.stage, psf_kernel.kernel, psf_kernel.work
    yield "marching", candidates_by_peak, _marching
    yield "fitting the flow", fit_flow, _fitting
    yield "haze and noise", with_haze_and_noise, lambda observations, *_: (0, 6 * observations.images.nbytes)
    yield "cleaning", clean, lambda raw, *_: (0, raw.nbytes + 4 * raw.size)
    yield "voting", vote, None
    yield "self-calibration", find_correction, None
    yield "the output grid", sample_flow, None


def _comparing(comparison: Comparison, *_: Any) -> Work:
    """Each pixel's value, flag and any weight are read."""
    observations = comparison._observations
    return 0, observations.images.size * (5 if observations.weights is None else 9)


def _marching(images: Any, rig: Any, view: int, peaks: np.ndarray, floor: float, domain: Any, *_: Any) -> Work:
    """A step for each voxel of depth, in one other camera."""
    return len(peaks) * domain.size.min() * _PER_STEP, 0


def _fitting(flow: Any, prior: Any, terms: Any, iterations: int, *_: Any) -> Work:
    """Each iteration has two real transforms of 1.25 N log2 N, and visits each point twice."""
    nodes = np.prod(flow.shape)
    points = sum(len(term.points) for term in terms)
    return (iterations + 1) * 2 * (3 * 1.25 * nodes * np.log2(nodes) + _PER_POINT * points), 0


def _best_rates() -> np.ndarray:
    """(2,) per second: the multiply-adds of a float32 matrix product, and the bytes of a large copy."""
    square = np.ones((512, 512), np.float32)
    source, target = np.ones((2, 10_000_000), np.float32)
    with serial_blas():
        product = min(timeit.repeat(lambda: square @ square, number=1, repeat=20))
    copy = min(timeit.repeat(lambda: np.copyto(target, source), number=1, repeat=10))
    return np.array([len(square) ** 3 / product, 2 * source.nbytes / copy])


@contextmanager
def _replaced(function: Callable[..., Any], other: Callable[..., Any]) -> Iterator[None]:
    """In every module of the solver that has imported it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("jointpiv.") and name != __name__]
    with ExitStack() as stack:
        for module in (module for module in modules if vars(module).get(function.__name__) is function):
            stack.enter_context(mock.patch.object(module, function.__name__, other))
        yield
