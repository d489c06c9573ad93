"""Whether the images support a result: every rule that makes one unreliable, and the remarks on one that is not.

A check returns a list with its message if it fails, and an empty one otherwise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.outputs import Grid, Report
from jointpiv.reconstruction.convergence import ConvergenceMonitor

# Each lies between what right solutions show, which is near 0, and what wrong ones do, which is several times more.
MOST_LOW_SNR = 0.15  # share of the particles; the faint tail of a usual brightness spread stays below it
MOST_CHANGED = 0.03  # share that the last rounds replaced; a converged solve is 30 times calmer
MOST_SCATTER = 0.07  # of the particle spacing, per axis; links made by chance scatter by about a quarter of it
LEAST_PERSISTING = 0.4  # share of a frame's bright particles; only those that enter or leave should fail to persist

_CHANCE_CHANGES = 3.0  # deviations of a count: among few particles, a handful of changes means nothing
_FEW_PARTICLES = 200  # about six along each axis, which show one large eddy
_MOSTLY_SEEN = 0.9  # of the volume; a box usually pokes out of the cameras' view at its corners
_MOSTLY_FILLED = 0.8  # of the grid; thin seeding leaves some nodes without a neighbour by chance

NOT_FOLLOWED = (
    "The particles could not be followed into the next image, so the pair was solved by itself and has no "
    "acceleration. A shorter time step, or clearer images, would help."
)


def with_checks(report: Report, failed: list[str]) -> Report:
    """The report, made unreliable if a check has failed. The first cause that is found is the one given."""
    if not (failed and report.reliable):
        return report
    return replace(report, reliable=False, warnings=[failed[0], *report.warnings])


def check_crowding(monitor: ConvergenceMonitor) -> list[str]:
    """Fails if the loop ended with more particles than the images can determine."""
    message = (
        "The result is unreliable: the images are so crowded that many sets of particles explain them, and true "
        "ones cannot be told from ghosts. Seed more thinly, light a thinner volume, or add cameras."
    )
    return [message] if monitor.overcrowded else []


def check_ghosts(low_snr: np.ndarray) -> list[str]:
    """Fails if too many of the reported particles have a low signal-to-noise ratio, by their (n,) flags."""
    share = np.count_nonzero(low_snr) / max(len(low_snr), 1)
    message = (
        f"The result is unreliable: {share:.0%} of the particles could be chance matches between the cameras. "
        "The seeding is too dense for this rig, or the calibration does not fit these images."
    )
    return [message] if share > MOST_LOW_SNR else []


def check_convergence(monitor: ConvergenceMonitor, count: int) -> list[str]:
    """Fails if both of the last rounds changed too many of the `count` particles."""
    message = (
        f"The result is unreliable: the last round still changed {monitor.changes[-1]:.0%} of the particles. "
        "The seeding is too dense for this rig, the calibration is off, or max_rounds is too low."
    )
    return [message] if min(monitor.changes[-2:]) > max(MOST_CHANGED, _CHANCE_CHANGES / np.sqrt(count + 1)) else []


def check_coherence(scatter: float, particle_spacing: float) -> list[str]:
    """Fails if the particles scatter too widely about the flow. Both lengths are in one unit."""
    message = (
        "The result is unreliable: neighbouring particles do not move alike, so they may be linked by chance. "
        "Check that the exposures are consecutive, or shorten the time between them."
    )
    return [message] if scatter > MOST_SCATTER * particle_spacing else []


def check_persistence(share: float) -> list[str]:
    """Fails if too small a share of a frame's bright particles belongs to lasting tracks."""
    message = (
        f"The result is unreliable: only {share:.0%} of the particles persist from frame to frame. "
        "Check the calibration and that the cameras are in step, or seed more thinly."
    )
    return [message] if share < LEAST_PERSISTING else []


def view_remarks(seen_share: float) -> list[str]:
    """A remark if three cameras see too small a share of the volume."""
    remark = f"Only {seen_share:.0%} of the volume is in view of three cameras. The rest has no particles."
    return [remark] if seen_share < _MOSTLY_SEEN else []


def flow_remarks(flow: Grid, count: int) -> list[str]:
    """Remarks on a flow that rests on only `count` particles, or on none in much of the volume."""
    remarks = []
    if count < _FEW_PARTICLES:
        remarks.append(
            f"With {count} particles, the flow shows only the largest scales. Trust the particles' own velocities."
        )
    filled = 1.0 if flow.support is None else float(np.mean(flow.support[::3, ::3, ::3] > 0))
    if filled < _MOSTLY_FILLED:
        remarks.append(
            f"{1 - filled:.0%} of the volume has no particles. The flow is a guess there, where 'support' is 0."
        )
    return remarks
