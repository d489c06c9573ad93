"""From each camera's fault of timing to the pair's, in words."""

from __future__ import annotations

from jointpiv.recording.footage import Footage
from jointpiv.recording.timing import Fault


def timing_message(footage: list[Footage], faults: list[Fault], pair: tuple[int, ...], series: bool) -> str | None:
    """The cause and the remedy of a pair's fault of timing, given each camera's; None if there is none."""
    # All cameras share the pulses of light, but each shakes in its own way.
    alternating = (Fault.UNEVEN, Fault.EVERY_SECOND_LONG)
    if not (set(faults) <= set(alternating) and 2 * faults.count(Fault.EVERY_SECOND_LONG) > len(faults)):
        faults = [Fault.NONE if fault in alternating else fault for fault in faults]
    fault = max(faults, key=lambda each: each.value)
    if fault is Fault.NONE:
        return None
    cameras = [k for k, fault in enumerate(faults) if fault is not Fault.NONE]
    most = 2 * len(cameras) > len(faults)
    own = footage[cameras[0]]
    images = f"camera {cameras[0] + 1}'s images {own.images[pair[0]]} and {own.images[pair[1]]}"
    others = [str(k + 1) for k in cameras[1:]]
    likewise = f" So it is with camera{'s' * (len(others) > 1)} {', '.join(others)}." * bool(others)
    whom = "each camera" if most else "that camera"
    second = own.positions[pair[1]]
    if fault is Fault.LONG and not (series or most):  # one camera may shake, and fails the solve if it is late
        return None
    if fault is Fault.REPEATED:
        message = (
            f"{images} show the same moment: a frame was stored twice.{likewise} If no time passed, give {whom} "
            f"extra_images = [{second}]; if the copy stands in for a lost frame, add lost_before = [{second}]."
        )
    elif fault is Fault.BACKWARDS:
        message = f"{images} are out of order: one has changed places with a neighbour.{likewise} Mend their names."
    elif fault is Fault.EVERY_SECOND_LONG:
        first = "" if pair[0] % 2 else ", and give each camera lost_before = [0]"
        message = (
            "the steps between the images are short and long in turn, as with double frames, or where a frame was "
            f'lost. For double frames, set sequence = "double-frame"{first}.'
        )
    elif series:
        message = (
            f"{images} are further apart in time than their neighbours: a frame was lost between them"
            f"{', or the camera was knocked' * (not most)}.{likewise} "
            f"Give {whom} lost_before = [{second}], with that number once for each lost frame."
        )
    else:
        message = (
            f"{images} are not one double frame: one is nearer in time to its other neighbour.{likewise} A frame was "
            f"lost at or before the first such pair: give {whom} its place as lost_before."
        )
    return f"{message} If the flow really does that, set check_timing = false."
