"""Results and recordings in a few lines of plain words."""

from __future__ import annotations

from collections.abc import Sequence

from jointpiv.cameras.fitting import Calibration
from jointpiv.outputs import Result
from jointpiv.recording.recording import Recording
from jointpiv.settings import Settings
from jointpiv.world_units import WorldUnits

_UNITS = {"blob_size": " px"}
_NOTICEABLE = 0.02  # pixels; a smaller gain does not show in two decimals


def describe_recording(recording: Recording) -> list[str]:
    """A line on the recording, one on each calibration, and its notes."""
    lines = [f"{recording.path}: {describe_extent(recording)}"]
    lines += [
        f"  camera {k}: {describe_calibration(calibration)}" for k, calibration in enumerate(recording.calibrations, 1)
    ]
    return lines + [f"  note: {note}" for note in recording.notes]


def describe_contents(recording: Recording) -> list[str]:
    """Short lines on its cameras, frames and volume, and on each calibration."""
    frames = f"{len(recording) + 1:,} in a series" if recording.time_resolved else _pairs(recording)
    sides = " x ".join(f"{side:.4g}" for side in recording.volume.size)
    return [
        f"cameras: {len(recording.calibrations)}",
        f"frames: {frames}, dt {recording.dt:g}{recording.units.after('time')}",
        f"volume: {sides} {recording.units.length or 'world units'}",
        *describe_cameras(recording.calibrations),
    ]


def describe_cameras(calibrations: Sequence[Calibration]) -> list[str]:
    """A line on each, and one on those whose error is not known."""
    unknown = "calibration error: unknown without markers. A solve measures it, as the disparity."
    lines = [f"camera {k}: {describe_calibration(calibration)}" for k, calibration in enumerate(calibrations, 1)]
    return lines + [unknown] * any(calibration.residual is None for calibration in calibrations)


def describe_extent(recording: Recording) -> str:
    """Such as "4 cameras, 9 pairs, dt 0.004"."""
    step = f"dt {recording.dt:g}{recording.units.after('time')}"
    return f"{len(recording.calibrations)} cameras, {_pairs(recording)}, {step}"


def _pairs(recording: Recording) -> str:
    return f"{len(recording)} pair{'s' * (len(recording) != 1)}"


def describe_calibration(calibration: Calibration) -> str:
    """Its model and, if it has markers, their residual."""
    return calibration.model + ("" if calibration.residual is None else f", residual {calibration.residual:.3f} px")


def describe_result(result: Result, settings: Settings) -> list[str]:
    """Lines on the particles, the settings that were given or chosen, and the disparity."""
    report = result.report
    units = result.particles.units
    chosen = (
        f"{name} {value:.3g}{_UNITS.get(name, units.after(name))}{' (given)' * bool(getattr(settings, name))}"
        for name, value in report.chosen.items()
    )
    explained = f", {report.explained:.1%} of the image energy explained" if result.cameras else ""
    lines = [
        f"{len(result.particles):,} particles{explained}",
        f"  settings: {', '.join(chosen)}",
    ]
    if report.ghost_share is not None and report.missed_share is not None:
        lines.append(f"  {describe_estimates(report.ghost_share, report.missed_share)}")
    if report.held_out_errors is not None:
        lines.append(f"  {describe_held_out(*report.held_out_errors, units)}")
    if report.disparity is not None:
        before, after = report.disparity
        change = (
            f"{before:.2f} px before self-calibration, {after:.2f} px after"
            if before > after + _NOTICEABLE
            else f"{after:.2f} px"
        )
        lines.append(f"  median disparity: {change}")
    return lines


def describe_held_out(alone: float, given: float, units: WorldUnits) -> str:
    """A sentence on a report's held-out errors, without its full stop."""
    by_itself = f"by {alone:.3g}{units.after('velocity')} from each frame alone"
    if given < alone:
        return f"Held-out tracks' velocities are missed by {given:.3g}{units.after('velocity')}, and {by_itself}"
    return f"Held-out tracks' velocities are missed {by_itself}, and other frames do not help"


def describe_estimates(ghost_share: float, missed_share: float) -> str:
    """A sentence on a report's two shares, without its full stop."""
    return f"About {ghost_share:.1%} of them are ghosts, and about {missed_share:.0%} of all particles were not found"
