"""The speed of the two hot kernels, and the proof that they are vectorised."""

from __future__ import annotations

import re
import timeit
from typing import Any

import numba
import numpy as np

from jointpiv.cameras.rig import project
from jointpiv.model import blobs
from jointpiv.model.cloud import Cloud
from jointpiv.progress import Progress
from jointpiv.settings import Settings
from jointpiv.stages.aligning import aligned_setup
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
    setup = aligned_setup(case.frames(), Settings(), Progress())
    scene, points = setup.scene, setup.units.to_voxels(case.tracks[:2].swapaxes(0, 1))
    cloud = Cloud.of(points, np.full(len(points), 0.5), scene.cameras).in_memory_order()
    common = (
        scene.images[0].copy(),
        project(scene.rig, cloud.positions)[0],
        scene.optics.shapes(cloud)[0],
        cloud.intensities,
    )
    calls = {
        "drawing": (blobs.subtract_blobs, common),
        "gradient": (blobs.correlate_blobs, (*common, 1, np.empty((len(cloud), 3), np.float32))),
    }
    return [
        {
            "kernel": name,
            "million blobs per second per core": len(cloud) / _best_seconds(kernel, arguments) / 1e6,
            "packed multiply-adds in its code": packed_multiply_adds(kernel, *arguments),
        }
        for name, (kernel, arguments) in calls.items()
    ]


def _best_seconds(kernel: Any, arguments: tuple[Any, ...]) -> float:
    return min(timeit.repeat(lambda: kernel(*arguments), number=1, repeat=100))
