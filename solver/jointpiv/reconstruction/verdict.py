"""Whether the images support a result: every rule that makes one unreliable, and the remarks on one that is not.

A check returns a list with its message if it fails, and an empty one otherwise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.outputs import Grid, Report
from jointpiv.particles.selection import CLEARLY_SIGNIFICANT
from jointpiv.reconstruction.particle_images import ParticleImages
from jointpiv.reconstruction.solution import Solution
from jointpiv.selfcal.correction import MISALIGNED

MOST_GHOSTS = 0.09  # a result with 3 % wrong particles is fit to publish, and one with 15 % is not

# Decoys count the chance matches. Where those abound, more particles are made of true neighbours' images, which no
# decoy imitates. So a decoy stands for this many ghosts if most candidates are ghosts or there are only two cameras,
# and for twice as many if ghosts can explain the images.
_PER_DECOY = 4.5
_PER_DECOY_THINNED = 2.5  # once such a surplus is thinned out; 2 to 3 in noisy images of 0.3 to 0.7 particles per pixel
_AMID_GHOSTS = 0.6  # share of the candidates: clearly most, as the decoys count it only to a tenth
MOST_UNEXPLAINED = 0.95  # share of the particle images; beyond it, what was found says nothing of the rest
MOST_SCATTER = 0.07  # of the particle spacing, per axis; links made by chance scatter by about a quarter of it
MOST_STRAYS = 0.03  # share of the particles; a wrong link is a particle spacing off, so they then cost a voxel
LEAST_PERSISTING = 0.4  # share of a frame's tracers; only those that enter or leave should fail to persist

# Two cameras' rivals, times the images' density: a rival wins where an overlap has spoilt the true partner. The decoys
# do not count those wrong pairs, whose share is about 0.4 times this product.
MOST_CROWDED_RIVALS = 0.12
_WRONG_PER_RIVAL = 0.4

MANY_MISSED = 0.25  # share of the particles or their images; dirt and particles beside the volume are seldom more
MANY_OVEREXPOSED = 0.1  # share of them; a usual spread of brightness saturates a few in any well-lit image
NOISY = 0.12  # of a typical peak; the faintest tracers, a third as bright, are then under three deviations
DENSE = 0.05  # distinct particle images per sigma^2: more than half of all then overlap another
_FAR = 10.0  # pixels; a rig that settles or is touched moves by less
_MANY_BARELY = 0.25  # share of the tracers; about a tenth of all is then missed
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


def likely_cause(images: ParticleImages, disparity: float, out_of_rounds: bool) -> str:
    """What keeps particles from being found, and its remedy. `disparity` is the median that is left, in pixels."""
    crowded = "The images are crowded. Seed more thinly, light a thinner volume, or add cameras."
    if out_of_rounds:  # crowded images take the most rounds, and may never settle
        stopped = "The solve was stopped before it had settled. Raise max_rounds, or leave it out."
        return f"{stopped} {crowded}" if images.density > DENSE else stopped
    if images.density > DENSE:
        return crowded
    if images.observations.noise.max() > NOISY:
        return "The particles are faint beside the noise. Use more light, a wider aperture, or larger tracers."
    if disparity > MISALIGNED:
        return (
            f"The cameras still disagree by {disparity:.1f} px. Calibrate them again, and check that they are in step."
        )
    return (
        "Check that the volume holds all that is lit, that the cameras are in step and calibrated for it, "
        "and mask any reflections."
    )


class GhostCount(NamedTuple):
    """How a solve's decoys count its ghosts. The same holds for a pair, a tracked frame and `check`.

    stride     the decoys came from every so many peaks
    per_decoy  the ghosts that each chance match stands for
    least      the share of ghosts that two cameras have without any chance match
    """

    stride: int
    per_decoy: float
    least: float

    @classmethod
    def of(cls, solution: Solution, images: ParticleImages) -> GhostCount:
        two = solution.fit.observations.cameras == limits.FEWEST_CAMERAS
        amid_ghosts = two or solution.candidates_ghost_share > _AMID_GHOSTS
        per_decoy = _PER_DECOY if amid_ghosts else 1.0
        if solution.rounds[-1].overcrowded:
            per_decoy = 2 * _PER_DECOY
        elif any(past.overcrowded for past in solution.rounds):
            per_decoy = max(per_decoy, _PER_DECOY_THINNED)
        least = min(_WRONG_PER_RIVAL * images.rivals * images.density, 1.0) if two else 0.0
        return cls(solution.decoy_stride or 1, per_decoy, least)

    def judged(self, report: Report, chance_share: float, count: int, cause: str) -> Report:
        """The report with its `ghost_share`, if the decoys show this share of chance matches among `count` particles.

        It is unreliable if the ghosts may be too many. A stride less one of the chance matches may be uncounted.
        """
        share, possible = (
            min(max(self.per_decoy * (chance_share + more / max(count, 1)), self.least), 1.0)
            for more in (0, self.stride - 1)
        )
        message = (
            f"The result is unreliable: {possible:.0%} of the particles could be chance matches between the cameras. "
        )
        return with_checks(replace(report, ghost_share=share), [message + cause] * (possible > MOST_GHOSTS))


def check_rivals(images: ParticleImages) -> list[str]:
    """Fails if there are only two cameras, and too many particle images could pair up with each."""
    if images.observations.cameras > limits.FEWEST_CAMERAS or images.rivals * images.density <= MOST_CROWDED_RIVALS:
        return []
    return [
        f"The result is unreliable: the seeding is too dense for two cameras. Each particle image could pair up with "
        f"{images.rivals:.1f} in the other camera, and in such crowded images only "
        f"{MOST_CROWDED_RIVALS / images.density:.1f} can be told apart. Seed more thinly, light a thinner volume, or "
        "add a camera."
    ]


def check_walls(trespassers: dict[str, int]) -> list[str]:
    """Fails for each wall, by its name, that has so many particles in its solid."""
    return [
        f"The result is unreliable: the wall {name} is misplaced, as the images show about {count} particles in it or "
        "passing through it. Give it in the calibration's units and coordinates, or leave it out."
        for name, count in trespassers.items()
    ]


def check_crops(crops: np.ndarray | None) -> list[str]:
    """Fails if the sensors seem to have lost these (cameras, 2) columns and rows since their calibration."""
    if crops is None:
        return []
    listing = ", ".join(f"[{x:.0f}, {y:.0f}]" for x, y in crops)
    return [
        "The result is unreliable: it lies in the wrong place, as sensors seem to have been cropped after the "
        f"calibration. Give each camera its exact 'crop_offset', which for them in turn is about {listing}."
    ]


def check_explained(unexplained_share: float, images: ParticleImages, cause: str) -> list[str]:
    """Fails if next to none of the particle images are explained, or if many are not and they overlap the others.

    The light of those then pulls the reported particles off their places, which neither decoys nor probes show.
    """
    message = f"The result is unreliable: {unexplained_share:.0%} of the particles in the images were not found."
    most = MANY_MISSED if images.density > DENSE else MOST_UNEXPLAINED
    return [f"{message} {cause}"] if unexplained_share > most else []


def check_agreement(unexplained_share: float, has_odd_camera: Callable[[], bool]) -> list[str]:
    """Fails if many particle images are unexplained, and a camera could be moved without fitting the others worse.

    That camera then shows other particles, and lets through only those that meet one of them by chance.
    """
    message = (
        "The result is unreliable: the cameras do not visibly agree about the particles. Check that each has its own "
        "calibration, and that they are in step."
    )
    return [message] if unexplained_share > MANY_MISSED and has_odd_camera() else []


def check_coherence(scatter: float, particle_spacing: float) -> list[str]:
    """Fails if the particles scatter too widely about the flow. Both lengths are in one unit."""
    message = (
        "The result is unreliable: neighbouring particles do not move alike, so they may be linked by chance. "
        "Check that the exposures are consecutive, or shorten the time between them."
    )
    return [message] if scatter > MOST_SCATTER * particle_spacing else []


def check_links(stray_share: float) -> list[str]:
    """Fails if too large a share of the particles moves unlike both the flow and its neighbours."""
    message = (
        f"The result is unreliable: {stray_share:.0%} of the particles move unlike their neighbours, so they may be "
        "linked by chance, and the flow is wrong around them. Shorten the time between the exposures."
    )
    return [message] if stray_share > MOST_STRAYS else []


def check_matched(unmatched_share: float) -> list[str]:
    """Fails if too large a share of the particles lies in regions that could not be matched."""
    message = (
        f"The result is unreliable: {unmatched_share:.0%} of the particles lie where they could not be paired between "
        "the exposures. The flow is wrong where 'unmatched' is 1. Shorten the time between the exposures."
    )
    return [message] if unmatched_share > MOST_STRAYS else []


def check_persistence(share: float, cause: str) -> list[str]:
    """Fails if too small a share of a frame's tracers belongs to lasting tracks."""
    message = f"The result is unreliable: only {share:.0%} of the particles persist from frame to frame."
    return [f"{message} {cause}"] if share < LEAST_PERSISTING else []


def exposure_remarks(images: ParticleImages) -> list[str]:
    """A remark if many particle images are saturated."""
    share = images.overexposed_share
    remark = (
        f"The images are overexposed: {share:.0%} of the particle images are saturated, and only their rims give "
        "their places. Use less light or a smaller aperture."
    )
    return [remark] if share > MANY_OVEREXPOSED else []


def correction_remarks(moves: np.ndarray) -> list[str]:
    """A remark if self-calibration has moved a camera far. `moves` are (..., 2) pixels."""
    largest = float(np.linalg.norm(moves, axis=-1).max())
    remark = (
        f"Self-calibration has moved a camera by about {round(largest / 5) * 5} px, and the whole result may be "
        "shifted by a part of that. If its sensor was cropped after the calibration, give 'crop_offset'. "
        "'jointpiv check' tells whether it is out of step."
    )
    return [remark] if largest > _FAR else []


def with_missed(report: Report, share: float, cause: str) -> Report:
    """The report with its `missed_share`, and with a remark if that is large and the result still stands."""
    remarks = [f"About {share:.0%} of the particles were not found. {cause}"] * (
        share > MANY_MISSED and report.reliable
    )
    others = [warning for warning in report.warnings if not (remarks and warning == cause)]
    return replace(report, missed_share=share, warnings=remarks + others)


def faintness_remarks(significances: np.ndarray) -> list[str]:
    """A remark if many of the tracers' (n,) significances are close to the least, so that more must lie below it."""
    remark = (
        "Many particles are barely above the noise, so fainter ones are missed. "
        "Use more light, a wider aperture, or larger tracers."
    )
    return [remark] if np.count_nonzero(significances < CLEARLY_SIGNIFICANT) > _MANY_BARELY * len(significances) else []


def view_remarks(seen_share: float) -> list[str]:
    """A remark if too small a share of the volume is seen by three cameras, or by both of two."""
    remark = f"Only {seen_share:.0%} of the volume is in view of enough cameras. The rest has no particles."
    return [remark] if seen_share < _MOSTLY_SEEN else []


def flow_remarks(flow: Grid, count: int) -> list[str]:
    """Remarks on a flow that rests on only `count` particles, or on none in much of the volume."""
    remarks = []
    if count < _FEW_PARTICLES:
        remarks.append(
            f"With {count} particles, the flow shows only the largest scales. Trust the particles' own velocities."
        )
    if flow.unmatched is not None:
        remarks.append(
            f"In {max(flow.unmatched.mean(), 0.001):.1%} of the volume the particles could not be paired between the "
            "exposures, so the flow is not known where 'unmatched' is 1. A shorter time step would help."
        )
    some = np.s_[::3, ::3, ::3]
    fluid = True if flow.wall_distance is None else flow.wall_distance[some] >= 0
    filled = 1.0 if flow.support is None else float(np.mean(flow.support[some] > 0, where=fluid))
    if filled < _MOSTLY_FILLED:
        remarks.append(
            f"{1 - filled:.0%} of the volume has no particles. The flow is a guess there, where 'support' is 0, and "
            "is blanked in the larger gaps."
        )
    return remarks
