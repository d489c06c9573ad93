"""proPTV's Soloff coefficients: one file for x, and another for y."""

from __future__ import annotations

import re

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.polynomial import PolynomialCamera, exponents_of
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file
from jointpiv.files.text import content_lines, numbers_in, read_text

_TERMS = exponents_of("1 X Y Z XX YY XY XZ YZ XXX YYY XXY XYY XYZ XXZ YYZ ZZ XZZ YZZ")
_AXIS = re.compile(r"[xy](?=(_subvol\d+)?(_run\d+)?$)", re.IGNORECASE)


def recognises(file: CalibrationFile) -> bool:
    """Whether the name ends in x or y, perhaps before a subvolume and a run, and each line is one number."""
    named = _AXIS.search(file.path.stem)
    return bool(named) and all(re.fullmatch(r"[-+.\deE]+", line) for line in content_lines(file.text))


def read(file: CalibrationFile) -> Calibration:
    """The polynomial camera of both files."""
    columns = []
    for axis in "xy":
        path = find_file(file.path.parent, _AXIS.sub(axis, file.path.stem) + file.path.suffix)
        with error_context(path if path != file.path else ""):
            columns.append(numbers_in(" ".join(content_lines(read_text(path)))))
            if len(columns[-1]) != len(_TERMS):
                raise InputError(
                    f"it has {len(columns[-1])} coefficients, and proPTV writes {len(_TERMS)}. Restore the file."
                )
    return Calibration(PolynomialCamera(_TERMS, np.stack(columns, axis=1)), "proPTV Soloff")
