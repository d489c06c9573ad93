"""How wide the particle images are in each round: wider in the paper's pyramid, and narrower while they are crowded.

Where several particle images lie on each pixel, the data term is mostly about their smooth sum, which ghosts explain as
well as tracers. Sharpening gives weight to the fine detail, which only tracers have in all views.
"""

from __future__ import annotations

from jointpiv.energy.observations import Observations
from jointpiv.reconstruction.convergence import ConvergenceMonitor

_WIDEST_BLUR = 1.5  # of the pyramid; more would merge most peaks at usual seedings
_SHARPENING = 0.75  # it doubles the finest detail along each axis, and with it the noise there
_SHARPEST = 0.75  # sigma in pixels; a narrower image has detail between the pixels, which no filter restores
_WORTH_SHARPENING = 0.95  # less would only keep the imaging from being refined
_PLAIN_ROUNDS = 2  # at first; they refine the cameras and gains, which sharpened images must not teach


def sharpest_factor(observations: Observations) -> float:
    """The factor on the particle images' width that crowded images are sharpened by. It is at most 1."""
    return min(max(_SHARPENING, _SHARPEST / observations.psf.sigma), 1.0)


class ImageWidths:
    """`factor` is that on the width in this round. A warm start has 0 `pyramid_levels`, and stays as recorded."""

    def __init__(self, monitor: ConvergenceMonitor, pyramid_levels: int) -> None:
        self.factor = 1.0
        self._monitor = monitor
        self._levels = pyramid_levels
        self._may_sharpen = pyramid_levels > 0

    def for_round(self, number: int, recorded: Observations) -> Observations:
        """What a round works on. Call it once for each, in order."""
        if number < self._levels - 1:  # falling geometrically to 1
            widest = max(min(recorded.psf.most_widening, _WIDEST_BLUR), 1.0)
            self.factor = widest ** (1 - number / (self._levels - 1))
            return recorded.blurred(self.factor) if self.factor > 1 else recorded
        was_sharpened = self.factor < 1
        sharpest = sharpest_factor(recorded)
        crowded = self._monitor.thinning and not self._monitor.nearly_converged
        is_due = number >= self._levels - 1 + _PLAIN_ROUNDS and sharpest < _WORTH_SHARPENING
        self.factor = sharpest if self._may_sharpen and crowded and is_due else 1.0
        if was_sharpened != (self.factor < 1):
            self._monitor.reopen()
            self._may_sharpen = not was_sharpened
        return recorded.sharpened(self.factor) if self.factor < 1 else recorded
