"""What one pair teaches about a whole recording: the correction to its cameras, and their point spread functions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jointpiv.psf.base import PointSpreadFunction
from jointpiv.psf.choice import has_free_shape
from jointpiv.psf.streaks import without_streaks
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.solution import Solution
from jointpiv.selfcal.agreement import CameraAgreement


@dataclass(frozen=True)
class Optics:
    """For images under a `binning`: a `CameraCorrection`'s coefficients, and the PSF if its shape had to be learnt."""

    binning: int
    correction: np.ndarray
    psf: PointSpreadFunction | None

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> Optics:
        """What a solve has ended with. A Gaussian and streaks are left out, as each pair's images give them as well."""
        psf = without_streaks(solution.fit.observations.psf)
        return cls(problem.cropping.binning, solution.correction.coefficients, psf if has_free_shape(psf) else None)

    def applied_to(self, problem: Problem) -> Problem:
        """Another pair's problem, which then starts from these optics."""
        if problem.cropping.binning != self.binning:
            return problem
        problem = replace(problem, is_gaussian=self.psf is None)
        observations = replace(problem.observations, psf=self.psf or problem.observations.psf)
        if not self.correction.any():
            return replace(problem, observations=observations)
        correction = problem.correction.with_coefficients(self.correction)
        observations = replace(observations, rig=correction.rig)
        agreement = CameraAgreement(observations, problem.cropping.shifts)
        return replace(problem, observations=observations, correction=correction, agreement=agreement)
