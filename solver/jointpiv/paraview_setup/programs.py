"""ParaView's programs."""

from __future__ import annotations

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jointpiv.errors import InputError, JointPivError
from jointpiv.files.atomic import replacing
from jointpiv.files.paths import find_files

_USUAL_PLACES = ("/Applications/ParaView*.app/Contents/bin", "C:/Program Files/ParaView*/bin", "/opt/ParaView*/bin")
_ANSWER = "jointpiv:"

# Without -noreset, Xvfb restarts between the several connections that ParaView makes, and ParaView aborts.
VIRTUAL_SCREEN = ("xvfb-run", "-a", "-s", "-screen 0 1600x1000x24 -noreset")


def plugin_package() -> Path:
    """The folder of the plugin's own Python package, found without importing it."""
    found = importlib.util.find_spec("jointpiv_paraview")
    if found is None or found.origin is None:
        raise InputError("the package jointpiv_paraview is missing. Install jointpiv again.")
    return Path(found.origin).parent


@dataclass(frozen=True)
class ParaView:
    """`folder` holds pvpython and pvbatch. `hint` is how the user named it, if they did."""

    folder: Path
    hint: Path | None = None

    @classmethod
    def find(cls, hint: Path | None = None) -> ParaView:
        if hint is not None:
            places = (
                [hint, hint / "bin", hint / "Contents" / "bin", hint.parent, hint.parent.parent / "bin"]
                if hint.exists()
                else []
            )
        else:
            places = [Path(found).parent for name in ("pvpython", "paraview") if (found := shutil.which(name))]
            places += [path.resolve().parent for place in places if (path := place / "paraview").exists()]
            places += [path for pattern in _USUAL_PLACES for path in reversed(find_files(Path(), pattern))]
        for place in places:
            if program := shutil.which("pvpython", path=str(place)):
                is_link = Path(program).is_symlink() and not shutil.which("pvbatch", path=str(place))
                return cls(Path(program).resolve().parent if is_link else place.absolute(), hint)
        raise InputError(
            f"ParaView's pvpython was not found {f'at {hint}' if hint else 'on PATH'}. "
            "Install ParaView with Python (on Debian: "
            "apt-get install paraview python3-paraview), and put it on PATH or name its folder with --paraview."
        )

    def command(self, name: str) -> str:
        """One of jointpiv's commands for this ParaView, in quotes, to advise."""
        words = ["jointpiv", name, *(["--paraview", str(self.hint)] if self.hint else [])]
        return f"'{subprocess.list2cmdline(words)}'"

    def run(self, program: str, script: Path, *arguments: object, draws: bool = False) -> str:
        """Run one of the plugin's scripts, and return what it printed."""
        command = [str(shutil.which(program, path=str(self.folder)) or program), str(script), *map(str, arguments)]
        if draws and sys.platform == "linux" and not os.environ.get("DISPLAY") and shutil.which("xvfb-run"):
            command = [*VIRTUAL_SCREEN, *command]
        environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYTHONHOME")}
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", env=environment, check=False)
        if done.returncode:
            last = " ".join((done.stderr or done.stdout).strip().splitlines()[-2:])
            raise JointPivError(
                f"{program} failed ({last}). Check that it runs by itself; without a screen it needs xvfb-run."
            )
        return done.stdout

    def ask(self, script: str, *arguments: object) -> dict[str, Any]:
        """The JSON with which a script answers."""
        lines = self.run("pvpython", plugin_package() / "scripts" / script, *arguments).splitlines()
        answers = [line.removeprefix(_ANSWER) for line in lines if line.startswith(_ANSWER)]
        if not answers:
            raise JointPivError(f"{self.folder / 'pvpython'} gave no answer. Check that it runs by itself.")
        return dict(json.loads(answers[-1]))


def draw_result(folder: Path, picture: Path) -> None:
    """Streamlines, a slice and the particles of a run's first pair."""
    paraview = ParaView.find()
    script = plugin_package() / "scripts" / "draw_result.py"
    with tempfile.TemporaryDirectory() as scratch, replacing(picture) as draft:
        paraview.run("pvbatch", script, folder.absolute(), drawn := Path(scratch) / picture.name, draws=True)
        shutil.copyfile(drawn, draft)
