"""The plugin's private copy of jointpiv for one ParaView.

Libraries that ParaView lacks are fetched for its Python, to match its own numpy and scipy. They go
last on its path, so nothing of ParaView's is shadowed. Everything lives in the user's own folders.
"""

from __future__ import annotations

import filecmp
import os
import shutil
import sys
import tempfile
from pathlib import Path

import jointpiv
from jointpiv.errors import InputError, JointPivError
from jointpiv.files.atomic import write_text
from jointpiv.paraview_setup import autoload
from jointpiv.paraview_setup.libraries import fetch_libraries
from jointpiv.paraview_setup.programs import ParaView, plugin_package

OLDEST_PYTHON = (3, 10)


class Installation:
    """`folder` holds plugin/ (what ParaView loads), site/ and compiler/ (the libraries) and startup/ (see `hook`).

    `notes` says what `install` had to leave out.
    """

    def __init__(self, paraview: ParaView) -> None:
        self.paraview = paraview
        self.notes: list[str] = []
        self.facts = paraview.ask("describe.py")
        self.python = "{}.{}".format(*self.facts["python"])
        home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_DATA_HOME") or "~/.local/share"
        name = f"paraview-{self.facts['version']}-python-{self.python}"
        self.folder = Path(home).expanduser().absolute() / "jointpiv" / name
        self.plugin = self.folder / "plugin" / "JointPIV.py"
        self.hook = Path(self.facts["user_site"]) / f"jointpiv-{name}.pth" if self.facts["user_site"] else None
        self.macro = autoload.settings_folder() / "Macros" / "JointPIV Streamlines.py"

    def is_current(self) -> bool:
        """Whether the installed code is that of this jointpiv."""
        copies = {Path(jointpiv.__file__).parent: self.folder / "site", plugin_package(): self.folder / "startup"}
        return all(
            (copy := folder / path.relative_to(source.parent)).is_file() and filecmp.cmp(path, copy, shallow=False)
            for source, folder in copies.items()
            for path in source.rglob("*.py")
        )

    def install(self) -> None:
        if tuple(self.facts["python"]) < OLDEST_PYTHON:
            raise InputError(
                f"this ParaView has Python {self.python}, and jointpiv needs 3.10. Use a later ParaView, "
                "such as 5.12 or above."
            )
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder.parent) as scratch:
            draft = Path(scratch) / "new"
            self.notes = fetch_libraries(self.python, self.facts["libraries"], draft / "site", Path(scratch))
            self._copy_own_code(draft)
            self._move_out(Path(scratch) / "old")
            draft.rename(self.folder)
        if self.hook is not None:
            write_text(self.hook, hook_line(self.folder / "startup" / "jointpiv_startup.py"))
        problem = self.paraview.ask("try_plugin.py", self.plugin)["problem"]
        if problem:
            self.remove()
            raise JointPivError(
                f"the plugin does not load in this ParaView ({problem}), so it was removed again. "
                f"Run {self.paraview.command('doctor')}."
            )
        autoload.register(self.paraview, self.facts["version"], self.plugin)
        write_text(self.macro, (plugin_package() / "scripts" / "streamlines_macro.py").read_text("utf-8"))

    def remove(self) -> None:
        autoload.register(self.paraview, self.facts["version"], None)
        if self.hook is not None:
            self.hook.unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)
        if not any(self.folder.parent.glob("paraview-*")):  # all versions of ParaView share their macros
            self.macro.unlink(missing_ok=True)

    def _move_out(self, place: Path) -> None:
        try:
            if self.folder.exists():
                self.folder.rename(place)
        except PermissionError:  # Windows holds the libraries of a running program in place
            raise InputError(f"{self.folder}: the plugin is in use. Close ParaView, and install again.") from None

    def _copy_own_code(self, draft: Path) -> None:
        source = plugin_package()
        junk = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(jointpiv.__file__).parent, draft / "site" / "jointpiv", ignore=junk)
        shutil.copytree(source, draft / "startup" / source.name, ignore=junk)
        shutil.copy(source / "scripts" / "jointpiv_startup.py", draft / "startup")
        (draft / "plugin").mkdir()
        shutil.copy(source / "JointPIV.py", draft / "plugin")


def hook_line(script: Path) -> str:
    """A .pth file's line that runs a script, if it is there. It is ASCII, as Python decodes it by the locale."""
    return (
        f"import os, pathlib; p = pathlib.Path(os.fsdecode({os.fsencode(script)!r})); "
        "p.is_file() and exec(p.read_bytes(), {'__name__': 'jointpiv_startup', '__file__': str(p)})\n"
    )
