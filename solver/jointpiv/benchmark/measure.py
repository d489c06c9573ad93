"""One contender on one written case. Each runs in a process of its own, so that its peak memory is its own."""

from __future__ import annotations

import math
import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from jointpiv.api import flow_from_particles, solve
from jointpiv.benchmark.peer import run_openlpt
from jointpiv.benchmark.tables import PEER, TRUTH, Contender
from jointpiv.errors import ReconstructionError
from jointpiv.opening import open_recording
from jointpiv.outputs import Grid, Particles
from jointpiv.settings import Settings
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.scoring import score


def measure(case: Case, experiment: Path, contender: Contender) -> dict[str, Any]:
    """The score, seconds from the files to the result, peak memory in GB, and the product's own verdict."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        return worker.submit(_measure, replace(case), experiment, contender).result()


def _measure(case: Case, experiment: Path, contender: Contender) -> dict[str, Any]:
    flow: Grid | None = None
    truth = Particles(case.tracks[0], case.velocity(case.tracks[0])) if contender.name == TRUTH else None
    frames = open_recording(experiment)[0] if contender.name == PEER else None  # our own reading is not its time
    start = time.perf_counter()
    verdict = ""
    if truth is not None:
        particles = truth
        flow = flow_from_particles(truth, case.volume)
    elif frames is not None:
        particles = run_openlpt(case, frames, experiment.parent / "openlpt")
    else:
        try:
            result = solve(open_recording(experiment)[0], Settings(**contender.settings))
        except ReconstructionError:
            return {"verdict": "refused"}
        particles = result.particles
        flow = result.flow
        verdict = "" if result.report.reliable else "unreliable"
    spent = {"seconds": time.perf_counter() - start, "gigabytes": _peak_bytes() / 1e9}
    return {**asdict(score(case, particles, flow)), **spent, "verdict": verdict}


def _peak_bytes() -> float:
    if sys.platform == "linux":  # getrusage would count the parent's peak too
        return 1024 * float(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return math.nan
