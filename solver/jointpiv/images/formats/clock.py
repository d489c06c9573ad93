"""What a film says about when its frames were taken."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class FilmClock(NamedTuple):
    """Each part is None if the film does not say.

    numbers  (pages,) the camera's own number of each frame, which counts from the trigger
    times    (pages,) in seconds, from any start
    is_real  whether those are the times of recording; a video's may only be the pace at which it is shown
    """

    numbers: np.ndarray | None
    times: np.ndarray | None
    is_real: bool = True
