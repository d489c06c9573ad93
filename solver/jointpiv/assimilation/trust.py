"""Where the fit of all frames may be used. It can gain in a turbulent core, and yet lose in calm fluid beside it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.assimilation.held_out import HeldOut
from jointpiv.assimilation.tiles import smooth_step
from jointpiv.assimilation.window import Window

_BLUR = 1.5  # particle spacings: such a Gaussian holds about twenty held-out tracks
_CHANCE = 0.3  # by this share, the mean residuals of so few can exceed another fit's although they are no worse


class TrustMap:
    """1 where the held-out tracks nearby are missed no more after the (n, 2, 3) `changes`, and 0 where clearly more."""

    def __init__(self, held_out: HeldOut, changes: np.ndarray, window: Window) -> None:
        box = window.box
        counts = np.ceil(box.size / window.spacing).astype(int)
        self._box = box
        self._cell = box.size / counts

        def nearby(residuals: np.ndarray) -> np.ndarray:
            lengths = np.linalg.norm(residuals[:, 0], axis=1)
            sums = np.histogramdd(held_out.points, counts, np.c_[box.min, box.max], weights=lengths)[0]
            return ndimage.gaussian_filter(sums, _BLUR, mode="constant")

        # Far from all held-out tracks nothing is known, and the frame's own fit stays.
        ratios = (nearby(held_out.residuals - changes) + 2e-30) / (nearby(held_out.residuals) + 1e-30)
        self._values = 1 - smooth_step((ratios - 1) / _CHANCE)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(n,) at (n, 3) points."""
        places = (points - self._box.min) / self._cell - 0.5
        return ndimage.map_coordinates(self._values, places.T, order=1, mode="nearest")
