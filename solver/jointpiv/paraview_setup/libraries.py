"""Fetching the libraries that ParaView's Python lacks, with jointpiv's own pip, as ParaView's has none."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from jointpiv.errors import JointPivError

# ParaView brings its own VTK and MPI, and reads results by itself.
_SHELL_ONLY = ("vtk", "matplotlib", "mpi4py", "h5netcdf", "pandas", "xarray")
_COMPILER = ("numba", "llvmlite")  # ParaView uses neither, so ours may stand before older ones of the system
_OLDEST_NUMBA = (0, 59)  # as pyproject.toml asks
OPTIONAL = {"lvpyio": "DaVis's files", "av": "AVI and MP4 films"}  # ParaView gets those that the shell has


def fetch_libraries(python: str, own: Mapping[str, str], site: Path, scratch: Path) -> list[str]:
    """Install wheels for a Python such as "3.12" into `site`, to suit the versions of its `own` libraries.

    The compiler goes into the folder `compiler` beside it, unless that Python has a recent one. Returns a note on
    each optional library that had to be left out.
    """
    if tuple(map(int, own.get("numba", "0.0").split(".")[:2])) < _OLDEST_NUMBA:
        own = {name: version for name, version in own.items() if name not in _COMPILER}
    needs = (requirement.partition(";") for requirement in importlib.metadata.requires("jointpiv") or ())
    left_out = (*_SHELL_ONLY, *["tomli"] * (python != "3.10"))
    wanted = [need for need, _, marker in needs if "extra" not in marker and _name(need) not in left_out]
    wanted += [f"{name}=={version}" for name, version in own.items()]
    optional = [name for name in OPTIONAL if importlib.util.find_spec(name)]
    suited = [name for name in optional if _is_to_be_had(python, name, own, scratch / name)]
    wheels = _download(python, [*wanted, *suited], scratch / "wheels")
    # Before 24.2, `pip install` holds a wheel to its own Python and not to the one asked for. The download has checked.
    names = {str(wheel): _name(wheel.name.partition("-")[0]) for wheel in wheels}
    for folder, is_compiler in ((site, False), (site.with_name("compiler"), True)):
        if lacking := [
            wheel for wheel, name in names.items() if name not in own and (name in _COMPILER) == is_compiler
        ]:
            options = ("--target", str(folder), "--no-deps", "--no-index", "--ignore-requires-python")
            _pip(python, "install", *options, *lacking)
    return [
        f"{name} has no version that suits this ParaView, so {OPTIONAL[name]} open only in a shell."
        for name in optional
        if name not in suited
    ]


def _is_to_be_had(python: str, name: str, own: Mapping[str, str], folder: Path) -> bool:
    folder.mkdir()
    (pins := folder / "pins.txt").write_text("".join(f"{package}=={version}\n" for package, version in own.items()))
    try:
        _download(python, [name, "--constraint", str(pins)], folder)
    except JointPivError:
        return False
    return True


def _download(python: str, wanted: list[str], folder: Path) -> list[Path]:
    _pip(python, "download", "--dest", str(folder), *wanted)
    return sorted(folder.glob("*.whl"))


def _pip(python: str, command: str, *arguments: str) -> None:
    """Only wheels will do: a build from source would be for our own Python."""
    words = [sys.executable, "-m", "pip", command, "--quiet", "--python-version", python, "--only-binary", ":all:"]
    done = subprocess.run([*words, *arguments], capture_output=True, text=True, errors="replace", check=False)
    if not done.returncode:
        return
    if not importlib.util.find_spec("pip"):
        raise JointPivError(
            f"jointpiv's Python has no pip to fetch libraries with. Run '{sys.executable} -m ensurepip'."
        )
    errors = [line for line in done.stderr.splitlines() if line.startswith("ERROR")]
    cause = min(errors, key=len) if errors else done.stderr.strip()[-200:]
    raise JointPivError(
        f"pip could not fetch the libraries for ParaView's Python {python} ({cause}). Check the network; on a cluster, "
        "install from a login node. If a library has no wheel for that Python yet, use an earlier ParaView."
    )


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement, maxsplit=1)[0].lower()
