"""Marker tables: X Y Z and x y in any named order, for one camera or, as in the paper, for all of them."""

from __future__ import annotations

import itertools
import re

import numpy as np

from jointpiv.cameras.fitting import FEWEST_MARKERS, Calibration, is_flat, rms_error
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.outliers import agreeing_markers
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.errors import InputError
from jointpiv.files.table import Table, is_placeholder, parse_table

Order = list[int]  # the columns of X, Y, Z, x and y

_PIXEL_WORDS = r"pixels?|pix|px|image|img|raw|camera|cam"
_WORLD_WORDS = r"world|mm|cm|um|µm|m|lab|real|w"
_PIXEL_NAMES = {"u": "x", "col": "x", "column": "x", "px": "x", "v": "y", "row": "y", "py": "y"}


def read(file: CalibrationFile) -> Calibration:
    """The camera that is fitted to this camera's columns."""
    table = parse_table(file.text, 5, fewest_known=2)
    orders = next(filter(None, (named_orders(names, file.camera) for names in table.headers)), None)
    orders = orders or _unnamed_orders(table, file.camera)
    whole = [
        ~is_placeholder(table.values[:, order[3:]]) & np.isfinite(table.values[:, order]).all(axis=1)
        for order in orders
    ]
    order = _best(table.rows(np.all(whole, axis=0)), orders, file)
    seen = table.rows(~is_placeholder(table.values[:, order[3:]]))
    markers = seen.columns(order)
    return file.fitted(markers[:, :3], markers[:, 3:], seen.lines)


def named_orders(names: list[str], camera: int) -> list[Order]:
    """Every reading that a header allows: only one, unless it spells world and pixel columns alike."""
    parsed = [_parse_name(name) for name in names]
    numbers = sorted({number for axis, _, number in parsed if axis in ("x", "y") and number is not None})
    if len(numbers) > 1:
        _check_holds(camera, len(numbers))
        parsed = [label if label[2] in (None, numbers[camera]) else ("", "", None) for label in parsed]
    roles = [("x", "world"), ("y", "world"), ("z", "world"), ("x", "pixel"), ("y", "pixel")]
    choices = [
        [n for n, (axis, kind, _) in enumerate(parsed) if axis == role[0] and kind in (role[1], "")] for role in roles
    ]
    orders = [list(order) for order in itertools.product(*choices) if len(set(order)) == 5]
    return [order for order in orders if [names[n] for n in order] == list("XYZxy")] or orders


def _parse_name(name: str) -> tuple[str, str, int | None]:
    """A column's axis, whether it says "world" or "pixel" (or ""), and its camera's number."""
    digits = re.search(r"\d+", name)
    number = int(digits.group()) if digits else None
    letters = re.sub(r"[\W\d_]", "", name.lower())
    for kind, words in (("", ""), ("pixel", _PIXEL_WORDS), ("world", _WORLD_WORDS)):
        match = re.fullmatch(rf"(?:{words})*?(x|y|z|{'|'.join(_PIXEL_NAMES)})(?:{words})*", letters)
        if match:
            core = match.group(1)
            return _PIXEL_NAMES.get(core, core), "pixel" if core in _PIXEL_NAMES or digits else kind, number
    return "", "", None


def _unnamed_orders(table: Table, camera: int) -> list[Order]:
    count = table.values.shape[1]
    if count == 5:
        return [[0, 1, 2, 3, 4], [2, 3, 4, 0, 1]]
    if count % 2 == 0 or count < 9:
        raise InputError(
            f"its {count} columns have no known names. Add a first line that names five of them X Y Z x y."
        )
    _check_holds(camera, (count - 3) // 2)
    return [[0, 1, 2, 3 + 2 * camera, 4 + 2 * camera]]


def _check_holds(camera: int, count: int) -> None:
    if camera >= count:
        raise InputError(
            f"it holds {count} cameras, so none for camera {camera + 1}. Give that camera a file of its own."
        )


def _best(table: Table, orders: list[Order], file: CalibrationFile) -> Order:
    """The reading that fits. A telecentric camera fits backwards too; then the target's regularity decides."""
    if len(orders) == 1 or len(table.values) < FEWEST_MARKERS:
        return orders[0]
    readings = [table.columns(order) for order in orders]
    distinct = np.array([sum(len(np.unique(column)) for column in reading[:, :3].T) for reading in readings])
    plainest = int(np.argmin(distinct))
    regular = distinct[plainest] < 0.7 * np.sort(distinct)[1]
    if any(is_flat(reading[:, :3]) for reading in readings) and (is_flat(readings[plainest][:, :3]) or not regular):
        return next(order for order, reading in zip(orders, readings, strict=True) if is_flat(reading[:, :3]))
    misfits = np.array([_misfit(reading, file) for reading in readings])
    fitting = np.flatnonzero(misfits <= 5 * misfits.min() + 1e-6)
    if len(fitting) == 1:
        return orders[fitting[0]]
    if (regular and plainest in fitting) or misfits.min() > 0.02:
        return orders[plainest]
    raise InputError(
        "its columns fit a camera in more than one order. Add a first line that names them, such as X Y Z x y."
    )


def _misfit(markers: np.ndarray, file: CalibrationFile) -> float:
    points, pixels = np.hsplit(markers[agreeing_markers(markers[:, :3], markers[:, 3:])], [3])
    size = np.array(file.image_shape[::-1]) if file.image_shape else np.full(2, np.inf)
    plausible = ((pixels >= -1) & (pixels <= size)).all(axis=1).mean() > 0.5 and np.ptp(pixels, axis=0).min() > 0
    error = rms_error(fit_pinhole(points, pixels), points, pixels) / max(pixels.std(axis=0).mean(), 1e-300)
    return float(np.nan_to_num(error, nan=1.0)) + (0.0 if plausible else 0.01)
