"""What is wrong with a ParaView set-up. Nothing is changed from here."""

from __future__ import annotations

import os
import platform
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from jointpiv.errors import JointPivError
from jointpiv.paraview_setup import autoload
from jointpiv.paraview_setup.installation import OLDEST_PYTHON, Installation
from jointpiv.paraview_setup.programs import ParaView

_PACKAGES = {"vtkmodules": "vtk", "numpy": "numpy"}  # ParaView breaks on others than its own


class Finding(NamedTuple):
    """A problem keeps the plugin from working. A note only limits its use."""

    kind: Literal["ok", "note", "problem"]
    text: str


def diagnose(hint: Path | None) -> Iterator[Finding]:
    """The findings on the environment, on ParaView and on the installed plugin."""
    yield from _environment()
    try:
        installation = Installation(ParaView.find(hint))
        yield from _paraview(installation)
        yield from _plugin(installation)
    except JointPivError as error:
        yield Finding("problem", str(error))
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or shutil.which("xvfb-run")):
        yield Finding("note", "There is no screen, so pvbatch may not be able to draw. Install xvfb, and use xvfb-run.")
    if not (shutil.which("mpiexec") or shutil.which("srun")):
        yield Finding("note", "There is no mpiexec, so a run is one process. For more, install Open MPI.")


def _environment() -> Iterator[Finding]:
    if os.environ.get("PYTHONHOME"):
        yield Finding("problem", "PYTHONHOME is set, so ParaView starts with another Python's library. Unset it.")
    for folder in filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)):
        for name in _foreign(Path(folder)):
            yield Finding("problem", f"PYTHONPATH puts the {name} in {folder} before ParaView's own. Take it off.")


def _foreign(folder: Path) -> list[str]:
    own = (folder / "paraview").is_dir()
    return [name for module, name in _PACKAGES.items() if (folder / module).is_dir() and not own]


def _paraview(installation: Installation) -> Iterator[Finding]:
    facts = installation.facts
    folder = installation.paraview.folder
    yield Finding("ok", f"ParaView {facts['version']} with Python {installation.python} is in {folder}.")
    if tuple(facts["python"]) < OLDEST_PYTHON:
        yield Finding("problem", "Its Python is older than 3.10. Use ParaView 5.12 or later.")
    if facts["machine"].lower() != platform.machine().lower():
        yield Finding(
            "problem",
            f"It is built for {facts['machine']}, and jointpiv's Python for {platform.machine()}, so pip fetches "
            "libraries that it cannot load. Install the ParaView that is built for this processor.",
        )
    if not facts["user_site"]:
        yield Finding(
            "note",
            "Its Python ignores the user's site folder, so scripts do not get the filters by themselves. "
            f"Set PV_PLUGIN_PATH to {installation.plugin.parent}.",
        )
        return
    for name in _foreign(Path(facts["user_site"])):
        yield Finding(
            "problem" if name == "vtk" else "note",
            f"The {name} in {facts['user_site']} comes before ParaView's own, which can break ParaView. "
            f"Remove it with 'python{installation.python} -m pip uninstall {name}', and keep it in a venv.",
        )


def _plugin(installation: Installation) -> Iterator[Finding]:
    remedy = f"Close ParaView, and run {installation.paraview.command('install-paraview')}."
    has_gui = autoload.has_gui(installation.paraview)
    if not installation.plugin.exists():
        yield Finding("problem", f"The plugin is not installed for this ParaView. {remedy}")
        return
    failure = installation.paraview.ask("try_plugin.py", installation.plugin)["problem"]
    hooked = installation.hook is None or installation.hook.exists()
    registered = autoload.is_registered(installation.paraview, installation.facts["version"])
    problems = {
        "The installed plugin is from another version of jointpiv.": not installation.is_current(),
        f"The start-up file {installation.hook} is missing.": not hooked,
        f"The plugin does not load ({failure}).": failure,
        "The GUI does not load the plugin at start.": has_gui and not registered,
    }
    yield from (Finding("problem", f"{text} {remedy}") for text, found in problems.items() if found)
    if not any(problems.values()):
        yield Finding("ok", f"The plugin and the solver load from {installation.folder}.")
    if has_gui and not installation.macro.exists():
        yield Finding("note", f"The JointPIV Streamlines button is missing. {remedy}")
