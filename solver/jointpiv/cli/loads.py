"""jointpiv loads."""

from __future__ import annotations

import argparse

from jointpiv.campaign.deriving import derive_loads
from jointpiv.cli.main import UNRELIABLE, warn


def main(arguments: argparse.Namespace) -> int:
    """Write the loads beside each flow of a results folder, and a table of the forces. Returns the exit code."""
    folder = arguments.results
    found = derive_loads(folder, arguments.density, arguments.viscosity, warn)
    if not found["pressure"]:
        print("These are shear stresses only. The pressure and the whole force need a time series, and --density.")
    for doubt, names in found["doubts"].items():
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        warn(f"{names[0]}{more}: {doubt}")
    print(f"Open {folder / 'loads.pvd'} in ParaView. The forces are in {folder / 'forces.csv'}.")
    return UNRELIABLE if found["doubts"] else 0
