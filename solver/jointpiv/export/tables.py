"""Results as text tables, CSV and Tecplot ASCII, and particles read back from a table."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.export.columns import Column, columns_of, is_grid
from jointpiv.files.atomic import replacing
from jointpiv.files.table import AXES, check_one_unit, is_placeholder, parse_table
from jointpiv.files.text import read_text
from jointpiv.outputs import Particles
from jointpiv.world_units import LENGTHS, NO_UNITS, WorldUnits

_FEWEST_IN_ZONE = 2  # rows; ParaView's reader shows no zone of one, and hangs on one of none
_ROWS_AT_ONCE = 20_000
_DIGITS = {"id": "%d", **dict.fromkeys(("time", "x", "y", "z"), "%.12g")}
_OF_FLOAT32 = "%.9g"  # the digits that give it back exactly

# The plain names of the columns that hold a velocity.
_COMPONENTS = [
    (letter, f"v{axis}", f"u{axis}", f"velocity{n}", f"velocity{axis}")
    for n, (axis, letter) in enumerate(zip("xyz", "uvw", strict=True))
]


def write_csv(path: Path, dataset: Any, time: float = 0.0) -> None:
    """A header, and one row for each point of a VTK data set. The format has no place for the `time`."""
    _write_csv(path, columns_of(dataset))


def write_tecplot(path: Path, dataset: Any, time: float) -> None:
    """One ASCII zone at this `time`. The format has no word for NaN, so an unknown value is 0, with "known" 0."""
    columns = columns_of(dataset)
    # ParaView knows a coordinate only if no space follows its letter.
    names = [_headed(name.upper() if len(name) == 1 else name, column, "") for name, column in columns.items()]
    values = {name: column.values for name, column in columns.items()}
    if (lacking := _FEWEST_IN_ZONE - dataset.GetNumberOfPoints()) > 0:
        values = {name: np.r_[column, np.full(lacking, np.nan)] for name, column in values.items()}
    known = np.all([np.isfinite(value) for value in values.values()], axis=0)
    if not known.all():
        values = {name: np.nan_to_num(column, posinf=0, neginf=0) for name, column in values.items()} | {"known": known}
        names.append("known")
    shape = dataset.GetDimensions() if is_grid(dataset) else (1, len(known), 1)  # VTK reads no zone along I
    size = "I={}, J={}, K={}".format(*shape)
    variables = ", ".join(f'"{name}"' for name in names)
    kind = "flow" if is_grid(dataset) else "particles"
    zone = f'ZONE T="{kind}", {size}, DATAPACKING=POINT, SOLUTIONTIME={time:.12g}'
    _write_rows(path, f'TITLE = "jointpiv"\nVARIABLES = {variables}\n{zone}', values, " ")


def write_forces(
    path: Path, forces: Sequence[tuple[float, int, np.ndarray | None, np.ndarray, bool]], units: WorldUnits
) -> None:
    """CSV, from each row's time, wall number, (3,) forces by pressure and by shear, and whether those are reliable.

    An unknown force is nan.
    """
    rows = []
    for time, wall, by_pressure, by_shear, reliable in forces:
        known = np.full(3, np.nan) if by_pressure is None else by_pressure
        rows.append(np.r_[time, wall, known + by_shear, known, by_shear, reliable])
    components = (f"{kind}f{axis}" for kind in ("", "pressure_", "viscous_") for axis in "xyz")
    arrays = {"time": "time", "wall": "wall", **dict.fromkeys(components, "force"), "reliable": "reliable"}
    columns = zip(arrays.items(), np.reshape(rows, (-1, len(arrays))).T, strict=True)
    _write_csv(path, {name: Column(values, units.of(array), array) for (name, array), values in columns})


def _headed(name: str, column: Column, gap: str = " ") -> str:
    """Such as "u [mm/s]"."""
    return f"{name}{gap}[{column.unit}]" if column.unit else name


def _write_csv(path: Path, columns: dict[str, Column]) -> None:
    header = ",".join(_headed(*item) for item in columns.items())
    _write_rows(path, header, {name: column.values for name, column in columns.items()}, ",")


def _write_rows(path: Path, header: str, columns: dict[str, np.ndarray], separator: str) -> None:
    row = separator.join(_DIGITS.get(name, _OF_FLOAT32) for name in columns) + "\n"
    with replacing(path) as draft, open(draft, "w", encoding="ascii") as file:
        file.write(header + "\n")
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            block = np.column_stack([values[start : start + _ROWS_AT_ONCE] for values in columns.values()])
            file.write(row * len(block) % tuple(block.ravel().tolist()))


def read_particle_table(path: Path) -> tuple[Particles, float]:
    """Columns named x y z u v w in any order or case, or exactly those six without names.

    Rows whose position is a placeholder, such as -999, are left out. Also returns the velocities' unit of length, in
    that of the positions: 1000 if the header has mm and m/s, and 1 if it does not say.
    """
    text = read_text(path)
    with error_context(path):
        table = parse_table(text, 6)
        columns = [column for column in table.named_columns(*AXES, *_COMPONENTS) if column]
        if len(columns) < 6 and (table.has_header or table.values.shape[1] != 6):
            raise InputError("its columns are not named x, y, z, u, v and w, once each. Name them so in a first line.")
        check_one_unit(columns[:3])
        check_one_unit(columns[3:])
        values = table.columns([column.number for column in columns] or list(range(6)))
        (mark,) = table.named_columns(["reliable"])
    reliable = mark is None or bool(table.values[:, mark.number].all())
    length, speed = (columns[n].unit if columns else "" for n in (0, 3))
    per_second = next((length for length in LENGTHS if speed in (f"{length}s", f"{length}pers")), length)
    units = WorldUnits(length, "s") if length in LENGTHS and speed == f"{length}s" else NO_UNITS
    particles = Particles(values[:, :3], values[:, 3:], reliable=reliable, units=units)
    return particles[~is_placeholder(values[:, :3])], LENGTHS[per_second] / LENGTHS[length] if length in LENGTHS else 1
