"""The units of the world's lengths and times, if the user has named them, and a fluid's properties in those units.

Units only label numbers. All quantities are in one coherent system: with mm, s and kg, a pressure is in kPa.
"""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jointpiv.errors import InputError

# Each unit's size in metres or seconds. The symbols are those that the CF conventions understand.
LENGTHS = {"um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "ft": 0.3048}
TIMES = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0}
_WORDS = {"micron": "um", "inch": "in", "inches": "in", "foot": "ft", "feet": "ft", "minute": "min"}
_PREFIXES = {"nano": "n", "micro": "u", "\u00b5": "u", "\u03bc": "u", "milli": "m", "centi": "c"}
_SI_PREFIXES = {-6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}  # by the power of ten

# The density in kg/m^3 and the dynamic viscosity in Pa s, at 20 degrees Celsius and 1 atm.
FLUIDS = {"water": (998.2, 1.002e-3), "air": (1.204, 1.82e-5)}
_LONGEST_QUANTITY = 60  # characters


class Dimension(NamedTuple):
    """The powers of length, time and mass in a quantity."""

    length: int = 0
    time: int = 0
    mass: int = 0


LENGTH = Dimension(1)
TIME = Dimension(0, 1)
SPEED = Dimension(1, -1)
STRESS = Dimension(-1, -2, 1)
FORCE = Dimension(1, -2, 1)
DENSITY = Dimension(-3, 0, 1)
VISCOSITY = Dimension(-1, -1, 1)
KINEMATIC_VISCOSITY = Dimension(2, -1)

# By the name of a result's array. An `uncertainty` has the dimension of what it is the uncertainty of.
DIMENSIONS = {
    "time": TIME,
    "acceleration": Dimension(1, -2),
    "vorticity": Dimension(0, -1),
    "q_criterion": Dimension(0, -2),
    "kinematic_viscosity": KINEMATIC_VISCOSITY,
    **dict.fromkeys(("position", "wall_distance", "grid_spacing", "smoothness", "max_displacement"), LENGTH),
    **dict.fromkeys(("velocity", "speed", "held_out_errors"), SPEED),
    **dict.fromkeys(("reynolds_stress", "turbulent_kinetic_energy"), Dimension(2, -2)),
    **dict.fromkeys(("pressure", "wall_shear_stress"), STRESS),
    **dict.fromkeys(("force", "pressure_force", "viscous_force"), FORCE),
}
_NAMED = {STRESS: "Pa", FORCE: "N"}
_PROPERTIES = {
    DENSITY: ("density", "998 kg/m^3"),
    VISCOSITY: ("dynamic viscosity", "1.0 mPa s"),
    KINEMATIC_VISCOSITY: ("kinematic viscosity", "1.0e-6 m^2/s"),
}


@dataclass(frozen=True)
class WorldUnits:
    """The unit of `length`, such as "mm", and that of `time`, such as "s". One that is not known is empty.

    `mass` is "kg" in a pressure or a load, if the fluid was given by its name or with units.
    """

    length: str = ""
    time: str = ""
    mass: str = ""

    def __post_init__(self) -> None:
        for name, known in (("length", LENGTHS), ("time", TIMES)):
            given = getattr(self, name)
            if (symbol := _symbol(str(given), known)) is None:
                raise InputError(f"{name}_unit cannot be {given!r}. Choose from: {', '.join(known)}.")
            object.__setattr__(self, name, symbol)

    def label(self, dimension: Dimension) -> str:
        """The unit of a quantity, such as "mm/s^2". It is empty if it needs a unit that is not known."""
        symbols = (self.length, self.time, self.mass)
        if not any(dimension) or any(power and not symbol for symbol, power in zip(symbols, dimension, strict=True)):
            return ""
        if dimension in _NAMED and (decades := round(math.log10(self._size(dimension)), 6)) in _SI_PREFIXES:
            return _SI_PREFIXES[int(decades)] + _NAMED[dimension]
        return _product(symbols, dimension)

    def of(self, name: str) -> str:
        """The unit of the result's array of this name. It is empty if there is none, or if it is not known."""
        return self.label(DIMENSIONS.get(name, Dimension()))

    def after(self, name: str) -> str:
        """Return a unit after a space, to follow a number."""
        return f" {self.of(name)}".rstrip()

    def weighed(self, *properties: float | str | None) -> WorldUnits:
        """The units of what follows from a fluid's density and viscosity. A plain number has no known unit of mass.

        Raises InputError if only one of them has its unit, as the other may then be in any.
        """
        have_units = {isinstance(declared, str) for declared in properties if declared}
        if len(have_units) > 1:
            raise InputError(
                "of the density and the viscosity, one has its unit and the other is a plain number, so they may not "
                "fit together. Give both as water or air or with their units, or both as plain numbers."
            )
        return replace(self, mass="kg" if True in have_units else "")

    def value(self, given: float | str, dimension: Dimension) -> float:
        """A density or a viscosity in these units, from "water", "air", or a text with its unit. A number stays."""
        if not isinstance(given, str):
            return given
        name, example = _PROPERTIES[dimension]
        if not (self.length and self.time):
            raise InputError(
                f"the {name} is {given!r}, but the units of length and time are not known. Give length_unit and "
                "time_unit, or a plain number in the world's units."
            )
        if fluid := FLUIDS.get(given.strip().lower()):
            density, viscosity = fluid
            known = {DENSITY: density, VISCOSITY: viscosity, KINEMATIC_VISCOSITY: viscosity / density}
            return known[dimension] / self._size(dimension)
        if (in_si := _in_si(given, dimension)) is None:
            raise InputError(f"{given!r} is no {name}. Give water, air, or a number with its unit, such as {example}.")
        return in_si / self._size(dimension)

    def _size(self, dimension: Dimension) -> float:
        """The size of a quantity's unit, in SI."""
        return float(LENGTHS[self.length] ** dimension.length * TIMES[self.time] ** dimension.time)


def number_or_text(text: str) -> float | str:
    """A plain number as such, and anything else as it is."""
    try:
        return float(text)
    except ValueError:
        return text


def _symbol(given: str, known: dict[str, float]) -> str | None:
    """The symbol of a unit that may be spelt out, in either case. None if it is not `known`."""
    word = given.strip().lower()
    for prefix, letter in _PREFIXES.items():
        word = re.sub(rf"^{prefix}(?=[ms])", letter, word)
    word = re.sub(r"sec(ond)?s?$", "s", re.sub(r"met(re|er)s?$", "m", word))
    word = _WORDS.get(word) or _WORDS.get(word.removesuffix("s")) or word
    return word if word in known or not word else None


def _product(symbols: tuple[str, str, str], dimension: Dimension) -> str:
    """Such as "kg/mm/s^2"."""
    powers = [(symbols[n], dimension[n]) for n in (2, 0, 1)]
    above, below = (
        [symbol + f"^{abs(power)}" * (abs(power) > 1) for symbol, power in powers if sign * power > 0]
        for sign in (1, -1)
    )
    return "/".join([" ".join(above) or "1", *below])


def _in_si(text: str, dimension: Dimension) -> float | None:
    """The value of a number with its unit, or None if that is no unit of this dimension."""
    parts = re.fullmatch(r"\s*(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?\s*(\S.*)", text[:_LONGEST_QUANTITY])
    if not parts or re.fullmatch(r"[1-9]\d{0,2},\d{3}", parts[1]):  # that comma may part the thousands
        return None
    unit = re.sub(r"(?<=[a-zA-Z])(-?\d)", r"^\1", re.sub(r"(?<=[a-zA-Z])[.](?=[a-zA-Z])", " ", parts[3]))
    if len(re.findall(r"[0-9]+", unit)) != len(re.findall(r"[a-zA-Z](?:\^|\*\*)-?[0-9](?![\d^]|\*\*)", unit)):
        return None  # the library would work out any arithmetic, however long that takes
    try:
        size = _registry().Quantity(1.0, unit).m_as(_product(("m", "s", "kg"), dimension))
    except Exception:  # the library raises all kinds for a text that it cannot parse
        return None
    return float(parts[1].replace(",", ".") + (parts[2] or "")) * float(size)


@functools.cache
def _registry() -> Any:
    import pint  # it takes half a second to load, and is seldom needed

    return pint.UnitRegistry()


NO_UNITS = WorldUnits()
