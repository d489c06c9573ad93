"""One window's fit: how fine its basis is, the search for its weights on held-out tracks, and the last descent."""

from __future__ import annotations

import itertools
import logging
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from jointpiv.assimilation.cost import Collocation, Cost, Weights
from jointpiv.assimilation.unsteady_flow import Basis, Snapshot
from jointpiv.assimilation.window import Window, is_held_out
from jointpiv.compute.lbfgs import descending
from jointpiv.compute.threads import thread_map
from jointpiv.progress import Progress

_log = logging.getLogger(__name__)

_PADDING = 3.0  # particle spacings over which the periodic box turns one face's flow into the other's
_FEWEST_INTERVALS = 4  # between the times of the cost
_MOST_PER_FRAME = 3  # times of the cost; a flow that needs more could not have been tracked
_MOST_UNKNOWNS = 20_000_000  # a search holds about 24 arrays of them, or 2 GB
_SETTLING = 60  # iterations at half the fineness, each of which costs about an eighth of a later one
_FRAMES_PER_DEGREE = 8  # of the drift's polynomial: it need only take out most of a stream that changes

# Where the search starts. Without the fluid's viscosity, the eddy viscosity has to stand in for it.
_FIRST_WEIGHTS = Weights(momentum=0.8, smoothness=0.2, eddy_viscosity=0.04)
_VISCOSITY_IF_UNKNOWN = 0.3
# The factors that it tries in turn: about the least that change the held-out error by a few percent.
_MOVES = (Weights(1, 1, 3), Weights(1, 8, 1), Weights(3, 1, 1))


class Effort(NamedTuple):
    """How hard a fit works.

    fineness     its highest wavenumber, over pi / the particles' spacing
    phase        radians by which that mode is swept between two times of the cost
    first, last  iterations before the search for the weights, and after it with all tracks
    trial        iterations for each weight that is tried
    searches     rounds of the search, which take turns among the weights
    """

    fineness: float
    phase: float
    first: int
    trial: int
    searches: int
    last: int


THOROUGH = Effort(fineness=2.4, phase=1.5, first=50, trial=15, searches=6, last=60)
QUICK = Effort(fineness=1.8, phase=2.0, first=20, trial=6, searches=1, last=12)


def is_small(size: np.ndarray, window: Window, effort: Effort) -> bool:
    """Whether a box of this (3,) size in the window can be fitted at once."""
    modes = np.prod(effort.fineness * (size / window.spacing + _PADDING))
    return bool(3 * modes * Basis.count_for(len(_times(window, effort)) - 1) <= _MOST_UNKNOWNS)


class WindowFit:
    """The flow through a window's tracks. Until `finish`, the `estimate` knows nothing of the held-out ones."""

    def __init__(self, window: Window, viscosity: float | None, effort: Effort) -> None:
        self._window = window
        self._training = window.without_held_out()
        self._viscosity = viscosity or 0.0
        self._effort = effort
        self._collocation = self._collocation_for(effort)
        self.basis = self._collocation.basis
        self.estimate = _at_rest(self.basis)
        self._weights = _FIRST_WEIGHTS if viscosity else _FIRST_WEIGHTS._replace(eddy_viscosity=_VISCOSITY_IF_UNKNOWN)

    def begin(self, progress: Progress) -> None:
        """Fit the tracks that are not held out. The large eddies settle slowly, so a coarser basis takes them first."""
        coarse = self._collocation_for(self._effort._replace(fineness=self._effort.fineness / 2))
        rest = _at_rest(coarse.basis)
        cost = Cost(self._training, coarse, self._viscosity, self._weights, rest)
        self.estimate = _widened(_descended(cost, rest, _SETTLING, progress.part(0, 0.25)), self.basis)
        self.estimate = self._descend(self._training, self._weights, self._effort.first, progress.part(0.25, 1))

    def search(self, progress: Progress) -> None:
        """Go on in rounds. In each, one weight goes up, down or stays, whichever predicts the held-out tracks best."""
        effort = self._effort
        parts = itertools.starmap(progress.part, itertools.pairwise(np.linspace(0, 1, 3 * effort.searches + 1)))
        for move in itertools.islice(itertools.cycle(_MOVES), effort.searches):
            trials = []
            for power in (0, 1, -1):
                weights = Weights(*np.multiply(self._weights, np.float_power(move, power)))
                estimate = self._descend(self._training, weights, effort.trial, next(parts))
                trials.append((self._held_out_error(estimate), weights, estimate))
            error, self._weights, self.estimate = min(trials, key=lambda trial: trial[0])
            _log.info("momentum %.3g, smoothness %.3g, eddy viscosity %.3g: held-out error %.4f", *self._weights, error)

    def finish(self, progress: Progress) -> None:
        """Go on with all tracks."""
        self.estimate = self._descend(self._window, self._weights, self._effort.last, progress)

    def at(self, frame: int) -> Snapshot:
        """The estimate at one of the window's frames."""
        return Snapshot(self.basis, self.estimate, frame)

    def _descend(self, window: Window, weights: Weights, iterations: int, progress: Progress) -> np.ndarray:
        cost = Cost(window, self._collocation, self._viscosity, weights, self.estimate)
        return _descended(cost, self.estimate, iterations, progress)

    def _collocation_for(self, effort: Effort) -> Collocation:
        window = self._window
        times = _times(window, effort)
        period = window.box.size + _PADDING * window.spacing
        highest = effort.fineness * np.pi / window.spacing
        basis = Basis(window.box, period, highest, times[-1], Basis.count_for(len(times) - 1), _drift(self._training))
        return Collocation(window, basis, times)

    def _held_out_error(self, estimate: np.ndarray) -> float:
        """The mean length of the residuals, at every second frame."""

        def residuals(number: int) -> np.ndarray:
            frame = self._window.frames[number]
            points, velocities, *_ = frame.of_rows(is_held_out(frame.ids))
            return Snapshot(self.basis, estimate, number).velocities(points) - velocities

        lengths = np.linalg.norm(np.concatenate(thread_map(residuals, range(0, len(self._window.frames), 2))), axis=1)
        return float(lengths.sum() / max(len(lengths), 1))


def _descended(cost: Cost, coefficients: np.ndarray, iterations: int, progress: Progress) -> np.ndarray:
    unknowns = coefficients / np.maximum(cost.gain, np.float32(1e-30))
    steps = descending(cost, unknowns)
    for number in range(iterations):
        progress(number / iterations, "fitting all frames together")
        unknowns = next(steps, unknowns)
    return unknowns * cost.gain


def _at_rest(basis: Basis) -> np.ndarray:
    return np.zeros((basis.count, 3, *basis.modes.shape), np.float32)


def _widened(coefficients: np.ndarray, basis: Basis) -> np.ndarray:
    """Express a flow in a finer basis of the same box."""
    sizes = zip(coefficients.shape[2:], basis.modes.shape, strict=True)
    x, y, z = (slice((new - old) // 2, (new + old) // 2) for old, new in sizes)
    out = _at_rest(basis)
    out[: len(coefficients), :, x, y, z] = coefficients
    return out


def _times(window: Window, effort: Effort) -> np.ndarray:
    """Return the times at which the cost is taken: some of the frames, or all and some times between them."""
    duration = len(window.frames) - 1
    step = effort.phase * window.spacing / (effort.fineness * np.pi * window.speed)
    if step < 1:
        per_frame = min(round(1 / step), _MOST_PER_FRAME)
        return np.arange(duration * per_frame + 1) / per_frame
    return np.unique(np.linspace(0, duration, max(round(duration / step), _FEWEST_INTERVALS) + 1).round())


def _drift(window: Window) -> np.ndarray:
    """The coefficients of X(t), whose derivative is close to each frame's mean velocity."""
    means = np.array([frame.velocities.mean(axis=0, dtype=float) for frame in window.frames])
    return polynomial.polyint(polynomial.polyfit(np.arange(len(means)), means, 1 + len(means) // _FRAMES_PER_DEGREE))
