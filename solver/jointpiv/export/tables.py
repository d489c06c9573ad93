"""Results as text tables, CSV and Tecplot ASCII, and particles read back from a table."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.files.atomic import replacing
from jointpiv.files.table import AXES, check_one_unit, is_placeholder, parse_table
from jointpiv.files.text import read_text
from jointpiv.outputs import Grid, Particles, Tracks
from jointpiv.walls.cells import shown_nodes

_FEWEST_IN_ZONE = 2  # rows; ParaView's reader shows no zone of one, and hangs on one of none
_ROWS_AT_ONCE = 20_000
_DIGITS = {"id": "%d", **dict.fromkeys(("time", "x", "y", "z"), "%.10g")}

# The plain names of the columns that hold a velocity.
_COMPONENTS = [
    (own, f"v{axis}", f"u{axis}", f"velocity{n}", f"velocity{axis}")
    for n, (axis, own) in enumerate(zip("xyz", "uvw", strict=True))
]


def columns_of(data: Particles | Grid | Tracks) -> dict[str, np.ndarray]:
    """Named (n,) columns. A grid's rows run fastest along x, as Tecplot wants them."""
    arrays: dict[str, np.ndarray | None]
    if isinstance(data, Tracks):
        arrays = {"id": data.ids, "time": data.times, "x y z": data.positions, "u v w": data.velocities}
        arrays["ax ay az"] = data.accelerations
    elif isinstance(data, Particles):
        arrays = {"x y z": data.positions, "u v w": data.velocities, "intensity": data.intensities}
        arrays |= {"uncertainty": data.uncertainties, "support": data.support, "id": data.ids}
        arrays["ax ay az"] = data.accelerations
    else:
        arrays = {"x y z": data.origin + data.spacing * np.indices(data.values.shape[2::-1]).reshape(3, -1).T[:, ::-1]}
        on_nodes = {"u v w": data.values, "support": data.support, "ax ay az": data.acceleration}
        on_nodes |= {"uncertainty": data.uncertainty, "unmatched": data.unmatched}
        on_nodes["blanked"] = None if data.blanked is None else ~shown_nodes(data.blanked)
        for names, values in on_nodes.items():
            arrays[names] = None if values is None else values.swapaxes(0, 2).reshape(-1, *values.shape[3:])
    if data.reliable is not None and not np.all(data.reliable):
        arrays["reliable"] = np.broadcast_to(data.reliable, len(np.asarray(arrays["x y z"])))
    return {
        name: column
        for names, values in arrays.items()
        if values is not None
        for name, column in zip(names.split(), values.T if values.ndim == 2 else [values], strict=True)
    }


def write_csv(path: Path, data: Particles | Grid | Tracks, time: float = 0.0) -> None:
    """A header, and one row for each point. The format has no place for the `time`."""
    columns = columns_of(data)
    _write_rows(path, ",".join(columns), columns, ",")


def write_tecplot(path: Path, data: Particles | Grid, time: float) -> None:
    """One ASCII zone at this `time`. The format has no word for NaN, so an unknown value is 0, with "known" 0."""
    columns = columns_of(data)
    if isinstance(data, Particles) and len(data) < _FEWEST_IN_ZONE:
        lacking = np.full(_FEWEST_IN_ZONE - len(data), np.nan)
        columns = {name: np.r_[values, lacking] for name, values in columns.items()}
    known = np.all([np.isfinite(values) for values in columns.values()], axis=0)
    if not known.all():
        columns = {name: np.nan_to_num(values, posinf=0, neginf=0) for name, values in columns.items()} | {
            "known": known
        }
    shape = (1, len(known), 1) if isinstance(data, Particles) else data.values.shape[:3]  # VTK reads no zone along I
    size = "I={}, J={}, K={}".format(*shape)
    names = ", ".join(f'"{name.upper() if len(name) == 1 else name}"' for name in columns)
    kind = "particles" if isinstance(data, Particles) else "flow"
    _write_rows(
        path,
        f'TITLE = "jointpiv"\nVARIABLES = {names}\nZONE T="{kind}", {size}, DATAPACKING=POINT, '
        f"SOLUTIONTIME={time:.12g}",
        columns,
        " ",
    )


def write_forces(path: Path, forces: Sequence[tuple[float, int, np.ndarray | None, np.ndarray, bool]]) -> None:
    """CSV, from each row's time, wall number, (3,) forces by pressure and by shear, and whether those are reliable.

    An unknown force is nan.
    """
    rows = []
    for time, wall, by_pressure, by_shear, reliable in forces:
        known = np.full(3, np.nan) if by_pressure is None else by_pressure
        rows.append(np.r_[time, wall, known + by_shear, known, by_shear, reliable])
    names = [
        "time",
        "wall",
        *(f"{kind}f{axis}" for kind in ("", "pressure_", "viscous_") for axis in "xyz"),
        "reliable",
    ]
    _write_rows(path, ",".join(names), dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True)), ",")


def _write_rows(path: Path, header: str, columns: dict[str, np.ndarray], separator: str) -> None:
    row = separator.join(_DIGITS.get(name, "%.7g") for name in columns) + "\n"
    with replacing(path) as draft, open(draft, "w", encoding="ascii") as file:
        file.write(header + "\n")
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            block = np.column_stack([values[start : start + _ROWS_AT_ONCE] for values in columns.values()])
            file.write(row * len(block) % tuple(block.ravel().tolist()))


def read_particle_table(path: Path) -> Particles:
    """Columns named x y z u v w in any order or case, or exactly those six without names.

    Rows whose position is a placeholder, such as -999, are left out.
    """
    text = read_text(path)
    with error_context(path):
        table = parse_table(text, 6)
        columns = [each for each in table.named_columns(*AXES, *_COMPONENTS) if each]
        if len(columns) < 6 and (table.has_header or table.values.shape[1] != 6):
            raise InputError("its columns are not named x, y, z, u, v and w, once each. Name them so in a first line.")
        check_one_unit(columns[:3])
        check_one_unit(columns[3:])
        values = table.columns([each.number for each in columns] or list(range(6)))
        (mark,) = table.named_columns(["reliable"])
    reliable = mark is None or bool(table.values[:, mark.number].all())
    return Particles(values[:, :3], values[:, 3:], reliable=reliable)[~is_placeholder(values[:, :3])]
