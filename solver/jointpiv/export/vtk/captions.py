"""What the field data of a result say, in words: for ParaView's Properties panel, and for its view."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkTable

from jointpiv.export.vtk.arrays import add_array, add_text, get_array, get_text, get_units
from jointpiv.outputs import Report

_WIDTH = 72  # letters, which fit a view of 600 pixels
_UNITS = {
    "explained": "of the image energy",
    "ghost_share": "of the particles",
    "missed_share": "of all particles",
    "unexplained_share": "of the images",
    "threshold": "of a typical one",
    "noise": "of a typical peak",
    "peaks": "particle images",
    "disparity": "px before, after",
    "held_out_errors": "world units per time unit",
    **dict.fromkeys(("blob_size", "residual"), "px"),
    **dict.fromkeys(("grid_spacing", "smoothness", "max_displacement"), "world units"),
    **dict.fromkeys(("force", "pressure_force", "viscous_force"), "mass x world units per time unit squared"),
}


def add_verdict(data: Any, reports: Sequence[Report]) -> Any:
    """The data, with the field arrays "reliable" and "warnings" for all these pairs together."""
    doubts = [report.warnings[0] for report in reports if not report.reliable]
    remarks = [text for report in reports for text in report.warnings if text not in doubts]
    if len(reports) > 1 and doubts:
        doubts = [f"{len(doubts)} of the {len(reports)} pairs are in doubt. {doubts[0]}"]
    alike = {"".join(filter(str.isalpha, text)): text for text in reversed(remarks)}  # they differ in their figures
    add_array(data.GetFieldData(), "reliable", np.array([float(not doubts)]))
    add_text(data.GetFieldData(), "warnings", [*doubts, *reversed(alike.values())])
    return data


def verdict_of(outputs: Sequence[Any]) -> tuple[bool, list[str]]:
    """Whether the first output that says so is reliable, and its warnings. An unreliable one's first is the cause.

    If none says, there is no doubt.
    """
    for fields in (output.GetFieldData() for output in outputs if output is not None):
        if (reliable := get_array(fields, "reliable")) is not None:
            return bool(reliable.all()), get_text(fields, "warnings")
    return True, []


def estimates_of(outputs: Sequence[Any], names: Sequence[str], given: Collection[str]) -> list[str]:
    """A line on each of these field arrays that an output has, with its unit. The `given` ones were not estimated."""
    fields = [output.GetFieldData() for output in outputs if output is not None]
    found = {name: values for name in names for field in fields if (values := get_array(field, name)) is not None}
    units = get_units(next(output for output in outputs if output is not None))
    return [
        f"{name}: {', '.join(f'{value:.4g}' for value in values.ravel())} {units.of(name) or _UNITS[name]}"
        + ", alone and together" * (name == "held_out_errors")
        + " (given)" * (name in given)
        for name, values in found.items()
    ]


def caption_to_vtk(paragraphs: Sequence[str]) -> Any:
    """The table of one cell that ParaView draws as text. It would take $ for mathematics, and | for a column's end."""
    text = "\n".join(textwrap.fill(paragraph, _WIDTH) for paragraph in paragraphs)
    table = vtkTable()
    add_text(table.GetRowData(), "Text", [text.replace("$", "\N{SMALL DOLLAR SIGN}").replace("|", "\N{BROKEN BAR}")])
    return table
