"""The speed of the hottest kernels, and the proof that they are vectorised."""

from __future__ import annotations

import re
import timeit
from typing import Any, NamedTuple

import numba
import numpy as np

from jointpiv.cameras.rig import project
from jointpiv.energy.state import ParticleState
from jointpiv.progress import Progress
from jointpiv.psf.gaussian_kernels import BY_CENTRE, correlate_gaussians, subtract_gaussians
from jointpiv.psf.shapes import gaussian_shape
from jointpiv.psf.spline_kernels import correlate_splines, height_limits, subtract_splines, tables_of
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.settings import Settings
from jointpiv.synthetic.case import Case

# Multiply-adds on packed floats: AVX, or NEON.
_PACKED = re.compile(r"vfn?m(?:add|sub)\d+ps\s.*[yz]mm|fml[as](?:\.4s|\s.*\.4s)")
_NODES = 50  # of a learnt shape along the depth, as a usual defocus needs


class PsfKernel(NamedTuple):
    """`intensities` is the place of that argument, and `multiply_adds` what one particle image needs."""

    stage: str
    shape: str
    kernel: Any
    intensities: int
    multiply_adds: int

    def work(self, *arguments: Any) -> tuple[float, float]:
        """The multiply-adds of a call, and no bytes: the image stays in the cache."""
        return self.multiply_adds * int(np.count_nonzero(arguments[self.intensities])), 0


# A Gaussian has 16 exponentials of 8 each, and one or two for each of its 8 x 8 pixels. A learnt shape has 3 x 3 knots
# for each of its 16 x 16, of which a faint particle skips some.
PSF_KERNELS = (
    PsfKernel("drawing", "Gaussian", subtract_gaussians, 3, 128 + 64),
    PsfKernel("gradient", "Gaussian", correlate_gaussians, 3, 128 + 128),
    PsfKernel("drawing", "learnt", subtract_splines, 5, 9 * 256),
    PsfKernel("gradient", "learnt", correlate_splines, 5, 9 * 256),
)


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
    image = observations.images[0].copy()
    centres = project(observations.rig, particles.positions)[0]
    out = np.empty((len(particles), 3), np.float32)
    gaussians = (image, centres, observations.psf.parameters(particles.positions, particles.view_gains)[0])
    nodes = (particles.first_positions[:, 2] - observations.volume.min[2]) / observations.volume.size[2] * (_NODES - 1)
    tables = tables_of(gaussian_shape(np.ones((_NODES, 2))))
    splines = (
        image,
        tables,
        height_limits(tables),
        centres,
        np.c_[np.ones(len(nodes)), nodes.clip(0, _NODES - 1)].astype(np.float32),
    )
    calls = (
        (*gaussians, particles.intensities),
        (*gaussians, particles.intensities, BY_CENTRE, out),
        (*splines, particles.intensities),
        (*splines, particles.intensities, out),
    )
    return [
        {
            "kernel": f"{psf_kernel.stage}, {psf_kernel.shape}",
            "million particle images per second per core": len(particles)
            / _best_seconds(psf_kernel.kernel, arguments)
            / 1e6,
            "packed multiply-adds in its code": packed_multiply_adds(psf_kernel.kernel, *arguments),
        }
        for psf_kernel, arguments in zip(PSF_KERNELS, calls, strict=True)
    ]


def _best_seconds(kernel: Any, arguments: tuple[Any, ...]) -> float:
    return min(timeit.repeat(lambda: kernel(*arguments), number=1, repeat=100))
