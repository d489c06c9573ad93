"""Calibration files. A format is one module with `recognises(file)` and `read(file)`, listed here."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats import davis, markers, matrix, myptv, opencv, openlpt, openptv, proptv, saved
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.errors import InputError, error_context
from jointpiv.files.text import read_text
from jointpiv.volume import Volume

_FORMATS = (saved, openptv, openlpt, myptv, davis, opencv, proptv, matrix)


def read_calibration(
    path: str | Path,
    camera: int = 0,
    *,
    volume: Volume | None = None,
    image_shape: tuple[int, int] | None = None,
    model: str = "auto",
) -> Calibration:
    """Read any known kind of calibration, going by its content.

    `camera` counts from 0, and matters for files that hold several. `volume`, `image_shape` (rows, columns)
    and `model` guide the fit where the file holds markers.
    """
    return calibration_in(CalibrationFile(Path(path), read_text(Path(path)), camera, volume, image_shape, model))


def calibration_in(file: CalibrationFile) -> Calibration:
    """The calibration, by the first format that recognises the file."""
    with error_context(file.path):
        reader = next((reader for reader in _FORMATS if reader.recognises(file)), markers)
        try:
            return reader.read(file)
        except InputError:
            raise
        except (ValueError, IndexError, KeyError, TypeError, np.linalg.LinAlgError):
            kind = reader.__name__.rpartition(".")[2]
            raise InputError(
                f"it starts as a file of the kind '{kind}', but is cut off or damaged. Restore it from its source."
            ) from None
