"""What the momentum equation adds, on turbulence that is seeded too thinly for a single frame."""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import Any

from jointpiv.api import Series, pressure
from jointpiv.opening import open_recording
from jointpiv.settings import Settings
from jointpiv.synthetic.scoring import pressure_error, score
from jointpiv.synthetic.time_series import TimeSeries

PPP = 0.01  # the particles then lie about eight Kolmogorov lengths apart
COLUMNS = {
    "flow": "", "fit": "", "flow error": ".3f", "over its uncertainty": ".2f", "pressure error": ".3f",
    "held-out error": ".3f", "seconds": ".0f",
}  # fmt: skip
# Each flow's fits, by the factor on the true viscosity.
CASES = {"simulated": (None, 0, 1, 0.1, 10), "simulated-forced": (None, 0, 1)}


def assimilation_row(case: TimeSeries, factor: float | None) -> dict[str, Any]:
    """At the middle frame, with `factor` times the true viscosity: 0 gives none, and None fits each frame alone.

    The held-out error is a share of a single frame's. The time is that of all frames, from the image files on.
    """
    viscosity = (factor or 0) * case.viscosity or None
    settings = Settings(assimilation="off" if factor is None else "auto", kinematic_viscosity=viscosity)
    middle = case.exposures // 2
    with tempfile.TemporaryDirectory() as scratch:
        series = Series(open_recording(case.write(Path(scratch))), settings)
        start = time.perf_counter()
        (result,) = (each for pair in range(len(series)) if (each := series[pair]) and pair == middle)
        seconds = time.perf_counter() - start
    assert result.flow is not None
    found = score(case, result.particles, result.flow, middle)
    alone, given = result.report.held_out_errors or (1, 1)
    names: dict[float | None, str] = {None: "each frame alone", 0: "no viscosity given", 1: "viscosity given"}
    figures = (
        case.flow, names.get(factor, f"viscosity times {factor}"), found.aee, found.flow_ratio,
        pressure_error(case, pressure(result.flow, 1.0, case.viscosity), middle), given / alone, seconds,
    )  # fmt: skip
    return dict(zip(COLUMNS, figures, strict=True))
