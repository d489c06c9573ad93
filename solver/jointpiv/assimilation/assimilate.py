"""From consecutive frames of tracks to a flow: fit each tile, and keep of it what the held-out tracks confirm."""

from __future__ import annotations

import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.assimilation.fit import QUICK, THOROUGH, WindowFit, is_small
from jointpiv.assimilation.held_out import MEAN_PER_DEVIATION, HeldOut, held_out_of
from jointpiv.assimilation.stored_tile import Judgement, StoredTile, write_tile
from jointpiv.assimilation.tiles import Tile, smooth_step, tiles_of
from jointpiv.assimilation.trust import TrustMap
from jointpiv.assimilation.uncertainty import ErrorModel
from jointpiv.assimilation.window import Window, is_held_out
from jointpiv.flow.field import Flow
from jointpiv.flow.frame_fit import FrameFit, Motion
from jointpiv.flow.seeding import occupied_spacing
from jointpiv.progress import Progress
from jointpiv.volume import Volume

_log = logging.getLogger(__name__)

FEWEST_FRAMES = 7  # with fewer, no track's velocity is independent of its own at another time
FEWEST_TRACKS = 150  # at each frame: 15 are then held out, and fewer would judge nothing
_LEAST_ERROR = 1e-4  # voxels per frame, for tracks in a uniform stream without noise
_HOPELESS = 1.2  # times a single frame's error, after the first descent; the search gains less than that
_LEAST_LEFT = 0.5  # of the mean square error; a tenth more tracks cannot take away more
_WALL_LAYER = 1.0  # particle spacings. Nearer to a wall a frame's own fit takes over, as it resolves thinner layers.


def can_be_judged(frame: Motion) -> bool:
    """Whether a frame has enough tracks, both held out and not, and their accelerations."""
    held = is_held_out(frame.ids)
    return len(held) >= FEWEST_TRACKS and 0 < held.mean() < 0.5 and frame.accelerations is not None


class _Part(NamedTuple):
    """A tile whose fit is used."""

    tile: Tile
    fit: StoredTile
    trust: TrustMap

    def weights(self, points: np.ndarray) -> np.ndarray:
        return self.tile.weights(points) * self.trust(points)


class Assimilation:
    """The fit of `FEWEST_FRAMES` or more frames together. It is kept in `folder`, and read from there if it exists.

    errors        (2,) the mean error at the held-out tracks: of each frame's own fit, and of the flow that is given
    kept_single   the share of the held-out tracks around which each frame's own fit is kept

    `new_fit` makes a single frame's fit. A kinematic `viscosity` in voxels^2 per frame makes the fit thorough.
    """

    def __init__(
        self, frames: list[Motion], new_fit: Callable[[], FrameFit], viscosity: float | None, folder: Path,
        progress: Progress,
    ) -> None:  # fmt: skip
        held_out, chosen = held_out_of(frames, new_fit, progress.part(0, 0.05))
        single = new_fit().velocity
        spacing = occupied_spacing(frames[len(frames) // 2].points, single.domain)
        error = max(held_out.errors()[0] / MEAN_PER_DEVIATION, _LEAST_ERROR)
        window = Window(frames, single.domain, spacing, single.geometry, chosen.prior, chosen.scatter, error)
        self._geometry = window.geometry
        self._spacing = spacing
        self._viscosity = viscosity
        self._effort = THOROUGH if viscosity else QUICK
        self._parts: list[_Part] = []
        changes = np.zeros_like(held_out.residuals)
        left = np.ones(len(changes))
        tiles = tiles_of(window.box, spacing, lambda size: is_small(size, window, self._effort))
        fitting = progress.part(0.05, 1)
        for number, tile in enumerate(tiles):
            rows = tile.box.contains(held_out.points)
            own = held_out.of_rows(rows)
            within = window.within(tile.box)
            if not all(map(can_be_judged, within.frames)):
                continue
            if not (path := folder / f"tile_{number}.npz").exists():
                self._fit(within, own, path, fitting.part(number / len(tiles), (number + 1) / len(tiles)))
            judgement = (fit := StoredTile(path)).judgement
            if judgement.shares.any():
                self._parts.append(part := _Part(tile, fit, TrustMap(own, judgement.changes, within)))
                changes[rows] += np.outer(part.weights(own.points), judgement.shares)[..., None] * judgement.changes
                left[rows] -= tile.weights(own.points) * (1 - judgement.left)
        self.errors = held_out.errors()[0], held_out.errors(changes)[0]
        self.kept_single = 1 - float(self._used(held_out.points).mean())
        self._error_model = ErrorModel(window, held_out, np.sqrt(left)[:, None] * (held_out.residuals - changes)[:, 0])

    @property
    def helps(self) -> bool:
        """Whether it changes the flow anywhere."""
        return bool(self._parts)

    def improved(self, single: Flow, frame: int, box: Volume, spacing: np.ndarray, derivative: int = 0) -> Flow:
        """A frame's own velocity, or its acceleration if `derivative` is 1, moved towards this fit's.

        It holds in a box, with all the detail that a grid of (3,) `spacing` can show.
        """

        def blended(points: np.ndarray) -> np.ndarray:
            own = single(points)
            values = own.copy()
            ramp = self._off_walls(points)
            for part in self._parts:
                rows = np.flatnonzero(part.tile.weights(points))
                weights = part.fit.judgement.shares[derivative] * ramp[rows] * part.weights(points[rows])
                flow = part.fit.at(frame)
                fitted = (flow.accelerations if derivative else flow.velocities)(points[rows])
                values[rows] += weights[:, None] * (fitted - own[rows])
            return values

        return Flow.through(blended, box, spacing)

    def variances_at(self, points: np.ndarray, frame: int, single: np.ndarray) -> np.ndarray:
        """(n,) the improved velocity's mean square error at (n, 3) points, where the frame's own fit has `single`."""
        share = self._used(points) * self._off_walls(points)
        return single + share * (self._error_model.variances(points, frame, single) - single)

    def _fit(self, window: Window, held_out: HeldOut, path: Path, progress: Progress) -> None:
        fit = WindowFit(window, self._viscosity, self._effort)
        ramp = self._off_walls(held_out.points)[:, None, None]
        alone = held_out.errors()[0]

        def judged() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The fit's changes, those that are trusted, and their shares."""
            changes = ramp * held_out.changes(fit.at)
            trust = TrustMap(held_out, changes, window)(held_out.points)
            trusted = trust[:, None, None] * changes
            # A fit that is worse is still better here and there by chance, so it must hold where most of the error is.
            lengths = np.linalg.norm(held_out.residuals[:, 0], axis=1)
            return changes, trusted, held_out.best_shares(trusted) * (trust @ lengths > lengths.sum() / 2)

        fit.begin(progress.part(0, 0.2))
        changes, trusted, shares = judged()
        if shares.any() or held_out.errors(changes)[0] < _HOPELESS * alone:
            fit.search(progress.part(0.2, 0.8))
            changes, trusted, shares = judged()
        together = held_out.errors(changes)[0]
        _log.info("held-out error %.4f alone, %.4f together; shares %.2f and %.2f", alone, together, *shares)
        left = 1.0
        if shares.any():
            # What the last tracks change, at places that are not theirs, was a part of the error before.
            elsewhere = held_out._replace(points=2 * window.box.centre - held_out.points)
            before = elsewhere.changes(fit.at)
            fit.finish(progress.part(0.8, 1))
            gained = np.square(shares[0] * (elsewhere.changes(fit.at) - before)[:, 0]).sum()
            missed = np.square((held_out.residuals - shares[0] * trusted)[:, 0]).sum()
            left = max(1 - gained / missed, _LEAST_LEFT)
        write_tile(path, fit.basis, fit.estimate, Judgement(shares, changes, left))

    def _used(self, points: np.ndarray) -> np.ndarray:
        """(n,) 0 where the held-out tracks keep a frame's own fit, and else up to 1."""
        return sum((part.weights(points) for part in self._parts), np.zeros(len(points)))

    def _off_walls(self, points: np.ndarray) -> np.ndarray:
        """(n,) 0 on a wall that the fluid sticks to, and 1 beyond its layer."""
        if self._geometry is None:
            return np.ones(len(points))
        sticks = [not wall.slip for wall in self._geometry.walls]
        distances = self._geometry.distances(points)[sticks].min(axis=0, initial=np.inf)
        return smooth_step(distances / (_WALL_LAYER * self._spacing))
