"""A filter's properties, each declared once. Its setter, its XML and its tooltip all come from the declaration."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

from jointpiv.settings import UNITS, Settings
from jointpiv.world_units import FLUIDS

UNSET = "default"  # a menu's first entry: what the experiment file says, or else jointpiv's own choice
AUTOMATIC = "automatic"
VECTORS_HELP = "The array that holds the velocity. automatic takes velocity, or else the active or the only vectors."
_BASIC = ("method", "grid_spacing", "kinematic_viscosity")


@dataclass(frozen=True)
class Property:
    """`default` also gives the type. A `least` of None means "above 0". `setting` names a field of Settings."""

    name: str
    default: str | int | float
    help: str
    choices: tuple[str, ...] = ()
    unit: str = ""
    least: float | None = 0
    most: float = math.inf
    advanced: bool = False
    is_file: bool = False
    setting: str | None = None

    @property
    def tooltip(self) -> str:
        return self.explanation + " Leave 0 to have it chosen." * bool(self.setting and not self.choices)

    @property
    def explanation(self) -> str:
        """With a number's unit and range."""
        if isinstance(self.default, str | bool) or self.least == -math.inf:
            return self.help
        unit = f" Unit: {self.unit}." if self.unit and self.unit not in self.help else ""
        low = "above 0" if self.least is None else f"from {self.least:g}"
        high = f" {'and up ' * (self.least is None)}to {self.most:g}" if self.most < math.inf else ""
        return f"{self.help}{unit} Range: {low}{high}."


@dataclass(frozen=True)
class Port:
    """An input is offered only data that have a field array of `field_components`, as ParaView cannot ask for a name.

    An output is first drawn in the representation `shown_as`, or as text if it `is_text`.
    """

    name: str
    data_type: str
    help: str = ""
    optional: bool = False
    field_components: int | None = None
    shown_as: str | None = None
    is_text: bool = False


OTHER_FLUID = "other"
FLUID = Property(
    "Fluid",
    OTHER_FLUID,
    "water or air, at 20 degrees Celsius, takes the place of the numbers. The experiment must give its units for that.",
    (OTHER_FLUID, *FLUIDS),
)


def fluid_or(values: dict[str, Any], name: str) -> Any:
    """The name of the fluid that a filter's `values` choose, or else the number of that `name`."""
    return values[name] if values[FLUID.name] == OTHER_FLUID else values[FLUID.name]


def setting_properties(*names: str) -> tuple[Property, ...]:
    """Properties for the named settings, or for all of them."""
    return tuple(
        _for_setting(setting.name, setting.metadata)
        for setting in fields(Settings)
        if setting.name in names or not names
    )


def _for_setting(setting: str, facts: Any) -> Property:
    name = setting.title().replace("_", "")
    advanced = setting not in _BASIC
    if "choices" in facts:
        text = f"{facts['help']} The default is the experiment file's choice, or else {facts['choices'][0]}."
        return Property(name, UNSET, text, (UNSET, *facts["choices"]), advanced=advanced, setting=setting)
    low, high = facts["range"]
    unit = UNITS.get(setting, "")
    return Property(name, facts["kind"](0), facts["help"], (), unit, low or None, high, advanced, setting=setting)
