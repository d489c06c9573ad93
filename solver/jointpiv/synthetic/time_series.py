"""A synthetic time-resolved recording, with a known velocity, acceleration and pressure."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jointpiv.synthetic.case import DT, VOXEL, Case
from jointpiv.synthetic.unsteady import SOLUTIONS, UnsteadyFlow

_RESERVOIR = 24.0  # voxels of dark fluid around the volume; no particle crosses it in one usual step


@dataclass(frozen=True)
class TimeSeries(Case):
    """Only the volume is lit, so particles enter and leave. `tracks` is NaN where one is dark."""

    flow: str = "ethier-steinman"
    noise: float = 0.03
    exposures: int = 24

    @cached_property
    def _solution(self) -> UnsteadyFlow:
        return SOLUTIONS[self.flow](np.array(self.size, float), np.random.default_rng([self.seed, 0]))

    @property
    def viscosity(self) -> float:
        """Kinematic, in world units."""
        return self._solution.viscosity * VOXEL**2 / DT

    def velocity(self, points: np.ndarray, frame: float = 0) -> np.ndarray:
        return self._solution.velocity(points / VOXEL, frame * self.interval) * (VOXEL / DT)

    def acceleration(self, points: np.ndarray, frame: float = 0) -> np.ndarray:
        return self._solution.acceleration(points / VOXEL, frame * self.interval) * (VOXEL / DT**2)

    def pressure(self, points: np.ndarray, frame: float = 0) -> np.ndarray:
        """Over the density, and up to a constant."""
        return self._solution.pressure(points / VOXEL, frame * self.interval) * (VOXEL / DT) ** 2

    @cached_property
    def tracks(self) -> np.ndarray:
        rng = np.random.default_rng([self.seed, 1])
        box = self.volume.grown(_RESERVOIR * self.interval * VOXEL)
        count = round(self.ppp * self.size[0] * self.size[1] * np.prod(box.size / self.volume.size))
        points = self.in_fluid(rng.uniform(box.min, box.max, (count, 3)))
        names = np.arange(len(points))
        named = count
        lit = []
        for frame in range(self.exposures):
            inside = self.volume.contains(points)
            lit.append((names[inside], points[inside]))
            points = self._carried(points, frame, 1)
            fresh = rng.uniform(box.min, box.max, (count, 3))
            fresh = fresh[~self.volume.contains(fresh)]
            fresh = fresh[~box.contains(self._carried(fresh, frame + 1, -1))]  # the fluid that has just flowed in
            stay = box.contains(points)
            points = np.r_[points[stay], fresh]
            names = np.r_[names[stay], named + np.arange(len(fresh))]
            named += len(fresh)
        ever = np.unique(np.concatenate([names for names, _ in lit]))
        tracks = np.full((self.exposures, len(ever), 3), np.nan)
        for frame, (names, points) in enumerate(lit):
            tracks[frame, np.searchsorted(ever, names)] = points
        return tracks

    def _carried(self, points: np.ndarray, frame: int, way: int) -> np.ndarray:
        """One step of the classical Runge-Kutta method, forwards or backwards."""
        moves = [np.zeros_like(points)]
        for share in (0, 0.5, 0.5, 1):
            moves.append(way * self.dt * self.velocity(points + share * moves[-1], frame + way * share))
        return points + (moves[1] + 2 * moves[2] + 2 * moves[3] + moves[4]) / 6
