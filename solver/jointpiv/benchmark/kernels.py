"""The speed of the two hot kernels, and the proof that they are vectorised."""

from __future__ import annotations

import re
import timeit
from typing import Any

import numba
import numpy as np

from jointpiv.cameras.rig import project
from jointpiv.energy.state import ParticleState
from jointpiv.progress import Progress
from jointpiv.psf.gaussian_kernels import BY_CENTRE, correlate_gaussians, subtract_gaussians
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.settings import Settings
from jointpiv.synthetic.case import Case

# Multiply-adds on packed floats: AVX, or NEON.
_PACKED = re.compile(r"vfn?m(?:add|sub)\d+ps\s.*[yz]mm|fml[as](?:\.4s|\s.*\.4s)")


def packed_multiply_adds(kernel: Any, *arguments: Any) -> int:
    """Their number in a kernel's machine code. Cached code cannot be inspected, so it is compiled again."""
    fresh = numba.njit(**{name: value for name, value in kernel.targetoptions.items() if name != "nopython"})(
        kernel.py_func
    )
    fresh(*arguments)
    return len(_PACKED.findall(fresh.inspect_asm(fresh.signatures[0])))


def kernel_rates(case: Case) -> list[dict[str, Any]]:
    """On one core, with the case's true particles in its first view."""
    problem = prepare_problem(case.frames(), Settings(), Progress())
    observations = problem.observations
    points = problem.units.to_voxels(case.tracks[:2].swapaxes(0, 1))
    particles = ParticleState.of(points, np.full(len(points), 0.5), observations.cameras).in_memory_order()
    common = (
        observations.images[0].copy(),
        project(observations.rig, particles.positions)[0],
        observations.psf.parameters(particles.positions, particles.view_gains)[0],
        particles.intensities,
    )
    calls = {
        "drawing": (subtract_gaussians, common),
        "gradient": (correlate_gaussians, (*common, BY_CENTRE, np.empty((len(particles), 3), np.float32))),
    }
    return [
        {
            "kernel": name,
            "million particle images per second per core": len(particles) / _best_seconds(kernel, arguments) / 1e6,
            "packed multiply-adds in its code": packed_multiply_adds(kernel, *arguments),
        }
        for name, (kernel, arguments) in calls.items()
    ]


def _best_seconds(kernel: Any, arguments: tuple[Any, ...]) -> float:
    return min(timeit.repeat(lambda: kernel(*arguments), number=1, repeat=100))
