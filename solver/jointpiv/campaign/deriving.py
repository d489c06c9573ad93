"""The pressure and the loads of all flows in a folder. Each set of files is replaced as a whole."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from jointpiv import __version__
from jointpiv.api import wall_loads
from jointpiv.errors import error_context
from jointpiv.export.stored_flows import StoredFlows
from jointpiv.export.tables import write_forces
from jointpiv.export.vtk.datasets import loads_to_vtk
from jointpiv.export.vtk.files import write_collection, write_dataset
from jointpiv.files.ledger import OUTDATED, Facts, Ledger

Notice = Callable[[str], None]


def derive_pressure(folder: Path, density: float | str, viscosity: float | str, notice: Notice) -> Facts:
    """Write the pressure beside each flow. Returns their `count`, how many are `unreliable`, and their `unit`."""

    def write(flows: StoredFlows, draft: Path) -> Facts:
        written = {}
        unreliable = 0
        for time, name in flows.names.items():
            pressure = flows.pressure(time, density, viscosity)
            unreliable += not pressure.reliable
            written[time] = f"pressure_{name.removeprefix('flow_')}"
            write_dataset(draft / written[time], flows.field(time).with_pressure(pressure, with_own=False))
        write_collection(draft / "pressure.pvd", written)
        return {"count": len(written), "unreliable": unreliable, "unit": pressure.units.of("pressure")}

    return _derive(folder, "pressure", [density, viscosity], write, notice)


def derive_loads(folder: Path, density: float | str | None, viscosity: float | str, notice: Notice) -> Facts:
    """Write the loads beside each flow, and a table of the forces.

    Returns whether any has a `pressure`, and for each of the `doubts` the flows that it is about.
    """

    def write(flows: StoredFlows, draft: Path) -> Facts:
        written = {}
        forces = []
        doubts = defaultdict(list)
        for time, name in flows.names.items():
            pressure = (
                flows.pressure(time, density, viscosity) if density is not None and flows.has_pressure(time) else None
            )
            with error_context(folder / name):
                loads = wall_loads(flows.field(time).grid(), viscosity, pressure)
            written[time] = f"loads_{Path(name).stem.removeprefix('flow_')}.vtp"
            write_dataset(draft / written[time], loads_to_vtk(loads))
            forces += [
                (time, number, load.pressure_force, load.viscous_force, load.reliable)
                for number, load in enumerate(loads, 1)
            ]
            for doubt in {load.doubt: None for load in loads if load.doubt}:
                doubts[doubt].append(name)
        write_collection(draft / "loads.pvd", written)
        write_forces(draft / "forces.csv", forces, loads[0].units)
        return {"pressure": any(row[2] is not None for row in forces), "doubts": doubts}

    return _derive(folder, "loads", [density, viscosity], write, notice)


def _derive(
    folder: Path, name: str, fluid: list[object], write: Callable[[StoredFlows, Path], Facts], notice: Notice
) -> Facts:
    StoredFlows(folder)  # a folder without flows is refused before anything is written into it
    ledger = Ledger(folder, notice=notice)
    with ledger.locked():
        flows = StoredFlows(folder)

        def replace(draft: Path) -> Facts:
            facts = write(flows, draft)
            entries = ledger.entries()
            ledger.set_aside(ledger.derived_from(entries[name].files if name in entries else (), entries), (), OUTDATED)
            return facts

        # With the list among its sources, the set is known to be stale once pairs have been added.
        sources = [folder / file for file in ("flow.pvd", *flows.names.values())]
        return ledger.derive(name, [__version__, fluid], sources, replace).facts
