"""A filter's properties, each declared once. Its setter, its XML and its tooltip all come from the declaration."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

from jointpiv.settings import Settings

UNSET = "default"  # a menu's first entry: what the experiment file says, or else jointpiv's own choice
_BASIC = ("method", "grid_spacing")


@dataclass(frozen=True)
class Property:
    """`default` also gives the type. `setting` names the field of Settings that it overrides, if any."""

    name: str
    default: str | int | float
    help: str
    choices: tuple[str, ...] = ()
    most: float = math.inf
    advanced: bool = False
    is_file: bool = False
    setting: str | None = None


@dataclass(frozen=True)
class Port:
    name: str
    data_type: str
    help: str = ""
    optional: bool = False


def setting_properties(*names: str) -> tuple[Property, ...]:
    """Properties for the named settings, or for all of them."""
    return tuple(_for_setting(each.name, each.metadata) for each in fields(Settings) if each.name in names or not names)


def _for_setting(setting: str, facts: Any) -> Property:
    name, advanced = setting.title().replace("_", ""), setting not in _BASIC
    if "choices" in facts:
        text = f"{facts['help']} The default is the experiment file's choice, or else {facts['choices'][0]}."
        return Property(name, UNSET, text, (UNSET, *facts["choices"]), advanced=advanced, setting=setting)
    text = f"{facts['help']} Leave 0 to have it chosen."
    return Property(name, facts["kind"](0), text, most=facts["range"][1], advanced=advanced, setting=setting)
