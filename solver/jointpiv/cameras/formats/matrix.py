"""A plain 3 x 4 projection matrix."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.errors import InputError
from jointpiv.files.table import parse_table


def _values(file: CalibrationFile) -> np.ndarray:
    return parse_table(file.text.replace("[", " ").replace("]", " "), 4).values


def recognises(file: CalibrationFile) -> bool:
    """Whether the text is three rows of four numbers."""
    try:
        return len(file.text) < 4000 and _values(file).shape == (3, 4)
    except InputError:
        return False


def read(file: CalibrationFile) -> Calibration:
    """The pinhole with that matrix."""
    return Calibration(PinholeCamera(_values(file)), "pinhole")
