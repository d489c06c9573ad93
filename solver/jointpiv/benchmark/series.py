"""Time-resolved solving beside independent pairs, on series with a known velocity and pressure."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv.api import Series, pressure, solve
from jointpiv.opening import open_recording
from jointpiv.recording.recording import Recording
from jointpiv.synthetic.scoring import link_shares, pressure_correlation, score
from jointpiv.synthetic.time_series import TimeSeries

CASES = [(flow, ppp) for flow in ("ethier-steinman", "vortices") for ppp in (0.1, 0.2)]
COLUMNS = {
    "flow": "", "particles per pixel": "", "precision %": ".2f", "recall %": ".2f", "links right %": ".2f",
    "velocity error": ".3f", "a pair's": ".3f", "pressure correlation": ".4f", "seconds per step": ".2f",
    "per pair": ".2f",
}  # fmt: skip
_SETTLED = 9  # the tenth frame
_PAIRS = 3  # that are solved by themselves


class _Clocked(Sequence[Any]):
    """Notes when each pair is first asked for, which is when its step begins."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self.asked = dict[int, float]()

    def __len__(self) -> int:
        return len(self._recording)

    def __getitem__(self, pair: Any) -> Any:
        self.asked.setdefault(pair, time.perf_counter())
        return self._recording[pair]


def series_row(case: TimeSeries) -> dict[str, Any]:
    """From the tenth frame on. Shares and the correlation are the worst frame's; errors and times are means.

    A step and a pair both run from the image files to the particles and the flow.
    """
    with tempfile.TemporaryDirectory() as scratch:
        recording = open_recording(case.write(Path(scratch)))
        series = Series(clocked := _Clocked(recording))
        last = len(recording) - 1
        links = link_shares(case, series.tracks(), _SETTLED)[0]
        scores = []
        correlations = []
        fitting = 0.0
        for pair in range(len(series)):
            start = time.perf_counter()
            result = series[pair]
            if pair >= _SETTLED and result.flow:
                fitting += time.perf_counter() - start
                scores.append(score(case, result.particles, None, pair))
                correlations.append(pressure_correlation(case, pressure(result.flow, 1.0, case.viscosity), pair))
        step = (clocked.asked[last] - clocked.asked[_SETTLED]) / (last - _SETTLED) + fitting / len(scores)

        start = time.perf_counter()
        chosen = np.linspace(_SETTLED, last, _PAIRS).astype(int).tolist()
        alone = {pair: solve(recording[pair]).particles for pair in chosen}
        seconds = (time.perf_counter() - start) / _PAIRS
    figures = (
        case.flow, case.ppp, min(score.precision for score in scores), min(score.recall for score in scores), links,
        np.mean([score.particle_error for score in scores]),
        np.mean([score(case, particles, None, pair).particle_error for pair, particles in alone.items()]),
        min(correlations), step, seconds,
    )  # fmt: skip
    return dict(zip(COLUMNS, figures, strict=True))
