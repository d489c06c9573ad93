"""Results as text tables, CSV and Tecplot ASCII, and particles read back from a table."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from jointpiv.errors import InputError, blaming
from jointpiv.files.atomic import replacing
from jointpiv.files.table import parse_table
from jointpiv.files.text import read_text
from jointpiv.outputs import Grid, Particles

_ROWS_AT_ONCE = 20_000

# A table's column names, without units and punctuation, for x, y, z, u, v and w.
_SPELLINGS = (
    *({axis, f"points{n}", f"position{axis}", f"pos{axis}"} for n, axis in enumerate("xyz")),
    *(
        {own, f"v{axis}", f"u{axis}", f"velocity{n}", f"velocity{axis}"}
        for n, (axis, own) in enumerate(zip("xyz", "uvw", strict=True))
    ),
)


def columns_of(data: Particles | Grid) -> dict[str, np.ndarray]:
    """Named (n,) columns. A grid's rows run fastest along x, as Tecplot wants them."""
    if isinstance(data, Particles):
        positions, velocities = data.positions, data.velocities
        extras = {"intensity": data.intensities, "uncertainty": data.uncertainties, "support": data.support}
    else:
        positions = data.origin + data.spacing * np.indices(data.values.shape[2::-1]).reshape(3, -1).T[:, ::-1]
        velocities = data.values.swapaxes(0, 2).reshape(-1, 3)
        extras = {"support": None if data.support is None else data.support.ravel(order="F")}
    columns = dict(zip("xyz", positions.T, strict=True))
    if velocities is not None:
        columns.update(zip("uvw", velocities.T, strict=True))
    return columns | {name: values for name, values in extras.items() if values is not None}


def write_csv(path: Path, data: Particles | Grid, time: float) -> None:
    columns = columns_of(data)
    _write_rows(path, ",".join(columns), columns, ",")


def write_tecplot(path: Path, data: Particles | Grid, time: float) -> None:
    columns = columns_of(data)
    size = f"I={len(data)}" if isinstance(data, Particles) else "I={}, J={}, K={}".format(*data.values.shape)
    names = ", ".join(f'"{name.upper() if len(name) == 1 else name}"' for name in columns)
    kind = "particles" if isinstance(data, Particles) else "flow"
    _write_rows(
        path,
        f'TITLE = "jointpiv"\nVARIABLES = {names}\nZONE T="{kind}", {size}, DATAPACKING=POINT, '
        f"SOLUTIONTIME={time:.12g}",
        columns,
        " ",
    )


def _write_rows(path: Path, header: str, columns: dict[str, np.ndarray], separator: str) -> None:
    row = separator.join("%.10g" if name in "xyz" else "%.7g" for name in columns) + "\n"
    with replacing(path) as draft, open(draft, "w", encoding="ascii") as file:
        file.write(header + "\n")
        for start in range(0, len(columns["x"]), _ROWS_AT_ONCE):
            block = np.column_stack([values[start : start + _ROWS_AT_ONCE] for values in columns.values()])
            file.write(row * len(block) % tuple(block.ravel().tolist()))


def read_particle_table(path: Path) -> Particles:
    """Columns named x y z u v w in any order or case, or exactly those six without names."""
    text = read_text(path)
    with blaming(path):
        table = parse_table(text, 6)
        order = next(filter(None, map(_named_order, table.headers)), None)
        if order is None and (
            table.values.shape[1] != 6 or any(set(map(str.lower, each)) & set("xyz") for each in table.headers)
        ):
            raise InputError("its columns are not named x, y, z, u, v and w, once each. Name them so in a first line.")
        values = table.columns(order or list(range(6)))
    return Particles(values[:, :3], values[:, 3:])


def _named_order(header: list[str]) -> list[int] | None:
    names = [re.sub(r"[\[(].*|[\W_]", "", name.lower()) for name in header]
    matches = [[n for n, name in enumerate(names) if name in spellings] for spellings in _SPELLINGS]
    return [each[0] for each in matches] if all(len(each) == 1 for each in matches) else None
