import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jointpiv

ROOT = Path(__file__).resolve().parents[1]
SOLVER = ROOT / "solver" / "jointpiv"
PLUGIN = ROOT / "plugin"

# Each may import only from those before it.
LAYERS = (
    "errors limits volume settings progress compute files cameras outputs model recording optimize search stages "
    "methods tracking analysis api results campaign synthetic paraview_setup benchmark cli __main__ __init__"
)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers(folder, packages):
    return {path for path in folder.rglob("*.py") if any(name.split(".")[0] in packages for name in imports(path))}


def test_only_the_vtk_layer_imports_vtk():
    users = importers(SOLVER, {"vtk", "vtkmodules", "paraview"})
    assert {path.parent for path in users} == {SOLVER / "results" / "vtk"}


def test_the_plugin_only_converts_and_calls():
    assert not importers(PLUGIN, {"numpy", "scipy", "numba"})
    used = {name for path in PLUGIN.rglob("*.py") for name in imports(path) if name.startswith("jointpiv.")}
    fronts = (
        "errors.", "limits.", "settings.", "api.", "analysis.", "results.vtk.", "stages.layout.", "stages.running.",
        "stages.gridding.layout_around", "recording.survey.clean_frames", "tracking.series.wants_tracks",
    )  # fmt: skip
    assert used
    assert [name for name in used if not name.removeprefix("jointpiv.").startswith(fronts)] == []


def test_imports_run_one_way():
    order = LAYERS.split()
    for path in SOLVER.rglob("*.py"):
        own = order.index(path.relative_to(SOLVER).parts[0].removesuffix(".py"))
        used = {name.split(".")[1] for name in imports(path) if name.startswith("jointpiv.")} - {"__version__"}
        assert all(order.index(name) <= own for name in used), path


def test_the_public_api_is_what_was_released():
    released = (
        "Calibration Camera Cancelled Frames Grid InputError JointPivError Particles PinholeCamera PolynomialCamera "
        "ReconstructionError Recording Report Result Series Settings Tracks Volume fit_camera flow_from_particles "
        "open_recording pressure project_divergence_free propose read_calibration run save_camera solve"
    )
    assert [getattr(jointpiv, name).__name__ for name in jointpiv.__all__] == released.split()


@pytest.mark.parametrize("module", ["jointpiv.cli.main", "jointpiv_paraview.filters"])
def test_starting_up_loads_nothing_heavy(module):
    code = f"import sys, {module}; print(sorted(set(sys.modules) & {{'numba', 'scipy'}}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
