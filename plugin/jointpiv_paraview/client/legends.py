"""Units in the titles of a view's legends. A title that the user has written stays."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from paraview.modules.vtkRemotingServerManager import vtkSMPropertyHelper

from jointpiv.world_units import WorldUnits
from jointpiv_paraview.client.looks import displays_in
from jointpiv_paraview.client.proxies import is_ours, outputs_behind, set_properties

_ARRAY_NAME = 4  # its place among the elements of ColorArrayName
_MAY_RESCALE = re.compile("Transform|Calculator|Programmable|Scale")  # filters that change values, and keep the names
_UNCERTAIN = {"Particles": "position", "Loads": "wall_shear_stress"}  # by output; any other's is the velocity
_given: dict[int, str] = {}  # by legend, the title that was set here; its unit is taken back if it no longer holds


def name_units(view: Any) -> None:
    """Give each legend the unit of what it colours, if all of that has one and the same."""
    shown = [
        display for display in displays_in(view) if display.GetProperty("LookupTable") and _value(display, "Visibility")
    ]
    for legend in (display for display in shown if display.IsA("vtkSMScalarBarWidgetRepresentationProxy")):
        coloured = [
            display for display in shown if display.GetProperty("ColorArrayName") and _table(display) is _table(legend)
        ]
        found = {(name, _unit(display, name)) for display in coloured if (name := _array(display))}
        title = vtkSMPropertyHelper(legend, "Title").GetAsString() or ""
        units = {unit for _, unit in found}
        unit = units.pop() if len(units) == 1 else ""
        # A state keeps a title, and may be loaded on results that have other units.
        is_ours_to_change = unit or title == _given.get(legend.GetGlobalID())
        for name in (name for name, _ in found if re.fullmatch(rf"{re.escape(name)}( \[[^][]*\])?", title)):
            if is_ours_to_change and title != (wanted := f"{name} [{unit}]" if unit else name):
                set_properties(legend, Title=wanted)
                _given[legend.GetGlobalID()] = wanted


def _unit(display: Any, array: str) -> str:
    """By the field data of the nearest output of ours that a display comes from."""
    for source, port in outputs_behind(display):
        if _MAY_RESCALE.search(source.GetXMLName()):
            break
        if not is_ours(source):
            continue
        like = _UNCERTAIN.get(source.GetOutputPortName(port), "velocity") if array == "uncertainty" else array
        return WorldUnits(*_symbols(source.GetDataInformation(port).GetFieldDataInformation())).of(like)
    return ""


def _symbols(fields: Any) -> Iterator[str]:
    for name in ("length_unit", "time_unit", "mass_unit"):
        array = fields.GetArrayInformation(name)
        yield array.GetStringValue(0) if array and array.GetNumberOfStringValues() else ""


def _value(proxy: Any, name: str) -> int:
    return int(vtkSMPropertyHelper(proxy, name, True).GetAsInt())


def _table(display: Any) -> Any:
    return vtkSMPropertyHelper(display, "LookupTable").GetAsProxy()


def _array(display: Any) -> str:
    return str(vtkSMPropertyHelper(display, "ColorArrayName").GetAsString(_ARRAY_NAME) or "")
