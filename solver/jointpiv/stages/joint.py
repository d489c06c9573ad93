"""The joint solve: particles and flow from one energy."""

from __future__ import annotations

import numpy as np

from jointpiv.errors import InputError
from jointpiv.model.cloud import Cloud
from jointpiv.outputs import Particles, Result
from jointpiv.progress import Progress
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings
from jointpiv.stages import flow_estimate
from jointpiv.stages.outcome import particles_result, with_flow
from jointpiv.stages.prepare import Setup
from jointpiv.stages.proposing import first_proposals, new_estimate, voted_estimate
from jointpiv.stages.rounds import Rounds

_UNKNOWN_INTENSITY = 0.3
_START_VARIANCE = 0.1  # voxels^2


def solve_jointly(
    frames: Frames, setup: Setup, settings: Settings, start: Particles | None, progress: Progress
) -> Result:
    rounds = start_rounds(setup, settings, start, progress.part(0.0, 0.15))
    result = particles_result(frames, setup, rounds, rounds.run(progress.part(0.15, 1.0)))
    return result if rounds.estimate is None else with_flow(result, rounds.estimate)


def start_rounds(setup: Setup, settings: Settings, start: Particles | None, progress: Progress) -> Rounds:
    """The solver's state at the given particles, or at the first proposals."""
    scene = setup.scene
    if start is None or not len(start):
        start = first_proposals(setup, settings, progress)
    points = setup.units.to_voxels(np.asarray(start.positions, float)).astype(np.float32)
    inside = scene.domain.grown(2.0).contains(points)
    if len(points) and not inside.any():
        raise InputError("none of the starting particles lies in the volume. Give them in the calibration's units.")
    points = points[inside]
    intensities = (
        np.full(len(points), _UNKNOWN_INTENSITY) if start.intensities is None else np.asarray(start.intensities)[inside]
    )
    if len(points) and not 0.02 < np.median(intensities) < 5:  # another tool's scale says nothing here
        intensities = np.full(len(points), _UNKNOWN_INTENSITY)
    if scene.exposures == 1:
        return Rounds(scene, Cloud.of(points[:, None], intensities, scene.cameras), None, settings, setup.spacing)

    if start.velocities is None:
        estimate = voted_estimate(setup, settings)
        moves = estimate.flow(points)
    else:
        estimate, moves = (
            new_estimate(setup, settings),
            (np.asarray(start.velocities)[inside] / setup.units.speed).astype(np.float32),
        )
        some = slice(None, None, 1 + int(len(points) * setup.spacing**3 / np.prod(scene.domain.size)))
        estimate.fit(
            points[some], moves[some], np.full(len(points[some]), _START_VARIANCE), flow_estimate.COARSE, 3, afresh=True
        )
    return Rounds(
        scene,
        Cloud.of(np.stack([points, points + moves], axis=1), intensities, scene.cameras),
        estimate,
        settings,
        setup.spacing,
    )
