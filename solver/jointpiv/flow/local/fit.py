"""The flow as a blend of patches, each fitted under the prior that suits it. Lengths are in voxels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.local import kriging
from jointpiv.flow.local.patches import Blend, centres_among, samples_around
from jointpiv.flow.local.priors import assumed_parameters, covariances_of, improved_parameters
from jointpiv.flow.model import TAIL, Assumptions
from jointpiv.walls.geometry import WallPoints

# A patch's cost grows with the cube of its particles. With 32 the flow is 6 % worse, and with 64 hardly better.
_PATCH_SIZE = 53
_ROUGH_SIZE = 30  # for the first steps from assumed priors, which have far to go
_EXACT_STEPS = 2  # the last ones, which have whole patches
_SHARE = 14  # particles per patch: a patch then reaches about 1.5 times as far as its weight
_POINTS_AT_ONCE = 200_000  # to bound the memory of a blend
FRESH_STEPS = 6  # of learning; the flow's error then changes by under 1 % per step


class HeldOut(NamedTuple):
    """residuals (n, 3): each displacement less its prediction by all others; and covariances (n, 3, 3), of those."""

    residuals: np.ndarray
    covariances: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        """(n,) each residual's square in its own deviations: about 3 for a right one."""
        scaled = np.linalg.solve(self.covariances, self.residuals[..., None])[..., 0]
        return np.einsum("ni,ni->n", self.residuals, scaled)

    @property
    def outlier_shares(self) -> np.ndarray:
        """(n,) how far each is taken for an outlier: not at all up to a square of TAIL, and wholly from twice that."""
        return np.clip(self.squares / TAIL - 1, 0, 1)


@dataclass(frozen=True)
class LocalFlow:
    """Patches at (p, 3) `centres`, with the (p, 10) `parameters` of `priors.py`.

    `outlier_variances` (n,) is the variance that was added to each particle's for being unlike the others.
    """

    centres: np.ndarray
    parameters: np.ndarray
    samples: kriging.Samples
    covariances: kriging.Covariances
    solved: kriging.Solved
    outlier_variances: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The (m, 3) displacements at (m, 3) points."""
        out = np.empty((len(points), 3), np.float32)
        for start in range(0, len(points), _POINTS_AT_ONCE):
            blend = Blend(self.centres, points[start : start + _POINTS_AT_ONCE])
            out[start : start + _POINTS_AT_ONCE] = blend.mean(blend.each(self._means))
        return out

    def predicted(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m, 3) displacements of particles at (m, 3) points, and their (m, 3, 3) covariances without noise.

        Patches that disagree add their spread to it.
        """
        blend = Blend(self.centres, points)
        means = blend.each(self._means)
        mean = blend.mean(means)
        apart = means - mean[:, None]
        return mean, blend.mean(blend.each(self._covariances) + apart[..., None] * apart[..., None, :])

    def variances(self, points: np.ndarray) -> np.ndarray:
        """(m,) the mean square error of the flow at (m, 3) points, by their nearest two patches."""
        blend = Blend(self.centres, points, 2)
        return np.maximum(np.einsum("mii->m", blend.mean(blend.each(self._covariances))), 0)

    @cached_property
    def held_out(self) -> HeldOut:
        """Each particle as the patch predicts it whose centre it is most nearly at. One in no patch has no residual."""
        count = self.samples.particles
        size = int(np.count_nonzero((self.samples.members[0] >= 0) & (self.samples.members[0] < count)))
        by_rank = self.samples.members[:, :size].T.ravel()
        rows, firsts = np.unique(by_rank, return_index=True)
        ranks, patches = np.divmod(firsts, len(self.centres))
        held_out = HeldOut(np.zeros((count, 3)), np.tile(np.eye(3), (count, 1, 1)))
        held_out.residuals[rows] = self.solved.residuals[patches, ranks]
        covariances = np.linalg.inv(self.solved.precisions[patches, ranks])
        held_out.covariances[rows] = covariances - self.outlier_variances[rows, None, None] * np.eye(3)
        return held_out

    @property
    def _means(self) -> partial[np.ndarray]:
        return partial(kriging.means_at, self.samples, self.covariances, self.solved)

    def _covariances(self, patches: np.ndarray, points: np.ndarray) -> np.ndarray:
        nuggets = self.covariances.nuggets[patches, None, None] * np.eye(3)
        return kriging.covariances_at(self.samples, self.covariances, patches, points) + nuggets


@dataclass(frozen=True)
class Kriging:
    """Fits patches to particles that are `spacing` voxels apart, with m of `kriging.py` and any walls."""

    spacing: float
    solenoidal: float
    walls: WallPoints | None = None

    @classmethod
    def under(cls, assumed: Assumptions) -> Kriging:
        """Take all three from what a flow's fit assumes."""
        return cls(assumed.particle_spacing, 1 - assumed.prior.compressibility, assumed.walls)

    def fit(
        self, points: np.ndarray, displacements: np.ndarray, variances: np.ndarray, steps: int,
        previous: LocalFlow | None = None, outlier_variances: np.ndarray | None = None,
        centres: np.ndarray | None = None,
    ) -> LocalFlow:  # fmt: skip
        """The flow through (n, 3) displacements of (n,) variance, after `steps` of learning priors and outliers.

        The priors start from the nearest of a `previous` flow. Given `centres`, it holds only around those.
        """
        centres = self.centres_among(points) if centres is None else centres
        around = partial(
            samples_around, centres, points=points, values=displacements, variances=variances, walls=self.walls
        )
        whole = around(_PATCH_SIZE)
        rough = around(_ROUGH_SIZE) if previous is None and steps > _EXACT_STEPS else whole
        assumed = assumed_parameters(whole)
        parameters = assumed
        if previous is not None:
            parameters = previous.parameters[nearest_rows(previous.centres, centres, 1)[1][:, 0]]
        outlier_variances = np.zeros(len(points)) if outlier_variances is None else outlier_variances
        for remaining in reversed(range(steps + 1)):
            samples = rough if remaining > _EXACT_STEPS else whole
            noise = samples.noise.copy()
            noise[: len(points)] += outlier_variances[:, None, None] * np.eye(3)
            inflated = samples._replace(noise=noise)
            covariances = covariances_of(parameters, self.spacing, self.solenoidal)
            solved = kriging.solve(inflated, covariances, derivatives=remaining > 0)
            flow = LocalFlow(centres, parameters, inflated, covariances, solved, outlier_variances)
            if remaining:
                parameters = improved_parameters(parameters, assumed, solved, self.spacing)
                outlier_variances = np.square(flow.held_out.residuals).sum(axis=1) * flow.held_out.outlier_shares
        return flow

    def centres_among(self, points: np.ndarray) -> np.ndarray:
        """(p, 3) the patches' centres for particles at (n, 3) points. A wall has some even where no particle is."""
        if self.walls is not None:
            points = np.r_[points, self.walls.points]
        return centres_among(np.asarray(points, float), _SHARE)
