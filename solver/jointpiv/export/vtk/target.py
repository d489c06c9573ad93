"""A calibration to look at: each camera's photograph with its markers, labels and residuals, beside the rig."""

from __future__ import annotations

from typing import Any

import numpy as np

from jointpiv.analysis.rig_drawing import camera_lines
from jointpiv.analysis.target_drawing import Overlay, magnification, overlay_of
from jointpiv.export.vtk.arrays import add_array, add_text, named_blocks
from jointpiv.export.vtk.drawing import GREEN, ORANGE, PALE, RED, YELLOW, Board, dots, lines, merged, text
from jointpiv.recording.target import Target
from jointpiv.targets.calibrating import TargetCalibration


def target_to_vtk(target: Target, result: TargetCalibration, number: int) -> Any:
    """A vtkMultiBlockDataSet of every camera's photograph of that number, in the plane Z = const, and the rig.

    Its field data has each camera's "residual" in pixels, the residuals' "magnification", and any "warnings".
    """
    drawn = zip(result.calibrations, result.shapes, strict=True)
    board = Board(
        [camera_lines(calibration.camera, shape, result.region) for calibration, shape in drawn],
        result.shapes,
        result.region,
    )
    current = [shown.markers.points[shown.kept] for key, shown in result.shown.items() if key[1] == number]
    gain = magnification(result)
    caption = "UNRELIABLE: see the Output Messages. " * bool(result.failures) + f"Residuals x {gain}"
    parts = {
        "rig": board.rig(),
        "markers": dots(np.concatenate([np.empty((0, 3)), *current]), GREEN),
        "caption": board.caption(caption, RED if result.failures else PALE),
    }
    for k, view in enumerate(target.views):
        image, factor = board.picture(k, view.photographs[number].read())
        parts[f"camera {k + 1}"] = image
        title = board.title(k, f"{k + 1}: {view.photographs[number]}, {result.calibrations[k].residual:.2f} px")
        overlay = overlay_of(target, result, (k, number))
        parts[f"markers of camera {k + 1}"] = merged(
            title, *_overlay(overlay, gain, board.top_left(k), image.GetSpacing()[0], factor, board.side)
        )
    blocks = named_blocks(parts)
    add_array(
        blocks.GetFieldData(), "residual", np.array([calibration.residual for calibration in result.calibrations])
    )
    add_array(blocks.GetFieldData(), "magnification", np.array([gain]))
    add_text(blocks.GetFieldData(), "warnings", result.remarks)
    return blocks


def _overlay(drawn: Overlay, gain: int, top_left: np.ndarray, pixel: float, factor: int, side: float) -> list[Any]:
    def placed(pixels: np.ndarray, height: float) -> np.ndarray:
        x, y = ((np.atleast_2d(pixels) + 0.5) / factor - 0.5).T
        return top_left + np.c_[pixel * x, -pixel * y, np.full(len(x), height * side)]

    return [
        dots(placed(drawn.kept, 0.001), GREEN),
        dots(placed(drawn.dropped, 0.001), ORANGE),
        lines(np.stack([placed(drawn.kept + factor * drawn.residuals, 0.001) for factor in (0, gain)], axis=1), RED),
        *(text(words, placed(pixels, 0.002)[0] + side / 200, side / 45, YELLOW) for pixels, words in drawn.labels),
    ]
