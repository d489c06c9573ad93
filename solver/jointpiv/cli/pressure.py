"""jointpiv pressure."""

from __future__ import annotations

import argparse

from jointpiv.campaign.deriving import derive_pressure
from jointpiv.cli.main import UNRELIABLE, warn


def main(arguments: argparse.Namespace) -> int:
    """Write the pressure beside each flow of a results folder. Returns the exit code."""
    found = derive_pressure(arguments.results, arguments.density, arguments.viscosity, warn)
    if unreliable := found["unreliable"]:
        warn(f"{unreliable} of the {found['count']} pressures are unreliable, as the flows are that they come from.")
    unit = f" The pressure is in {found['unit']}." * bool(found["unit"])
    print(f"Open {arguments.results / 'pressure.pvd'} in ParaView.{unit}")
    return UNRELIABLE if unreliable else 0
