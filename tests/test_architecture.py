"""The rules of docs/architecture.md."""

import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jointpiv
from jointpiv import pipeline
from jointpiv.compute.jit import is_compiled, kernel_sources

ROOT = Path(__file__).resolve().parents[1]
SOLVER = ROOT / "solver" / "jointpiv"
PLUGIN = ROOT / "plugin"
SOURCES = sorted([*SOLVER.rglob("*.py"), *PLUGIN.rglob("*.py")])

# Each may import only from those before it.
LAYERS = (
    "errors limits volume units world_units settings progress compute stage files cameras walls outputs images "
    "recording targets flow psf energy particles linking selfcal imaging reconstruction baselines assimilation "
    "tracking "
    "analysis api export opening importing results caching pipeline campaign synthetic paraview_setup benchmark "
    "cli __main__ __init__"
)
NUMERICAL = LAYERS[LAYERS.index("targets") : LAYERS.index("analysis")] + "walls images"


def tree(path):
    return ast.parse(path.read_text("utf-8"))


def imports(path):
    for node in ast.walk(tree(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers(folder, prefix):
    return {path for path in folder.rglob("*.py") if any(name.startswith(prefix) for name in imports(path))}


def layers_used(path):
    return {name.split(".")[1] for name in imports(path) if name.startswith("jointpiv.")} - {"__version__"}


def test_only_the_vtk_layer_imports_vtk():
    assert {path.parent for path in importers(SOLVER, ("vtk", "paraview"))} == {SOLVER / "export" / "vtk"}


def test_the_plugin_only_converts_and_calls():
    """It has no library to compute with, and reaches none of the layers that compute."""
    order = LAYERS.split()
    science = set(order[order.index("compute") : order.index("api")])
    used = set().union(*map(layers_used, PLUGIN.rglob("*.py")))
    assert not importers(PLUGIN, ("numpy", "scipy", "numba"))
    assert "export" in used
    assert used & science == set()


def test_imports_run_one_way():
    order = LAYERS.split()
    for path in SOLVER.rglob("*.py"):
        own = order.index(path.relative_to(SOLVER).parts[0].removesuffix(".py"))
        assert all(order.index(name) <= own for name in layers_used(path)), path


def test_the_manual_lists_the_folders_in_their_order():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    folders = [name for name in LAYERS.split() if (SOLVER / name).is_dir()]
    assert sorted(folders, key=lambda name: text.index(f"`{name}/`")) == folders


def test_only_the_psf_folder_names_a_kind_of_psf():
    kinds = ("jointpiv.psf.gaussian", "jointpiv.psf.spline")
    outside = {path for path in importers(SOLVER, kinds) if path.parent.name != "psf"}
    assert outside == {SOLVER / "benchmark" / "kernels.py"}


def test_nothing_is_public_by_accident():
    documented = (ROOT / "docs" / "usage.md").read_text("utf-8").partition("| names | purpose |")[2]
    assert all(getattr(jointpiv, name).__name__ == name for name in jointpiv.__all__)
    assert [name for name in jointpiv.__all__ if f"`{name}`" not in documented] == []


@pytest.mark.parametrize("module", ["jointpiv.cli.main", "jointpiv_paraview.filters"])
def test_starting_up_loads_nothing_heavy(module):
    code = f"import sys, {module}; print(sorted(set(sys.modules) & {{'numba', 'scipy'}}))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_all_that_kernels_compile_in_names_their_cache():
    """Or a change to it would leave stale machine code."""
    hashed = {".".join(path.relative_to(SOLVER.parent).with_suffix("").parts) for path in kernel_sources()}
    assert {"jointpiv.compute.simd", "jointpiv.images.flags", "jointpiv.energy.ipalm"} < hashed
    for path in kernel_sources():
        module = importlib.import_module(".".join(path.relative_to(SOLVER.parent).with_suffix("").parts))
        kernels = [value.py_func for value in vars(module).values() if hasattr(value, "py_func")]
        used = {name for each in kernels if each.__module__ == module.__name__ for name in each.__code__.co_names}
        for name in (name for name in imports(path) if name.startswith("jointpiv.")):
            source, _, leaf = name.rpartition(".")
            assert leaf not in used or source in hashed, f"{path} compiles in {name}"


@pytest.mark.usefixtures("solved")
def test_a_solve_is_known_to_have_compiled():
    assert is_compiled()


def test_no_constant_depends_on_the_threads_of_blas():
    """They are computed on import, outside any stage."""
    for path in SOURCES:
        for node in (node for node in tree(path).body if isinstance(node, ast.Assign)):
            assert not re.search("linalg| @ ", ast.unparse(node)), f"{path}:{node.lineno} needs serial_blas"


def test_each_line_has_one_assignment():
    for path in SOURCES:
        for node in (node for node in ast.walk(tree(path)) if isinstance(node, ast.Assign)):
            parallel = isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
            assert len(node.targets) == 1, f"{path}:{node.lineno}"
            assert not parallel, f"{path}:{node.lineno}"


def test_public_functions_and_classes_have_docstrings():
    definitions = ast.FunctionDef | ast.ClassDef
    found = [(path, node) for path in SOURCES for node in tree(path).body if isinstance(node, definitions)]
    assert [(path, node.name) for path, node in found if node.name[0] != "_" and not ast.get_docstring(node)] == []


def test_numerical_constants_have_a_comment():
    """On their line, or above their paragraph. Whether it gives a reason is for a reader to judge."""
    for path in (path for folder in NUMERICAL.split() for path in (SOLVER / folder).rglob("*.py")):
        lines = path.read_text("utf-8").splitlines()
        for node in tree(path).body:
            if isinstance(node, ast.Assign) and isinstance(getattr(node.value, "value", None), int | float):
                paragraph = "\n".join([*lines[: node.lineno - 1], ""]).rpartition("\n\n")[2]
                assert "#" in lines[node.lineno - 1] or "\n#" in f"\n{paragraph}", f"{path}:{node.lineno}"


def test_no_exponential_or_logarithm_takes_a_column_in_place():
    """With AVX-512, numpy rounds those in one of two ways, by where the result happens to lie in memory."""
    functions = {"exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan", "tanh"}
    found = [
        f"{path.name}:{node.lineno}"
        for path in (Path(__file__).parents[1] / "solver").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", "") in functions
        and re.fullmatch(r"[\w.]+\[(:|\.\.\.), [^][]*\]", ast.unparse(node.args[0]))
    ]
    assert found == []


def test_the_pipeline_offers_only_what_the_plugin_takes_and_no_module():
    """Otherwise it would be a way around the test of the plugin's imports."""
    trees = (ast.walk(ast.parse(path.read_text("utf-8"))) for path in PLUGIN.rglob("*.py"))
    taken = {
        name.name
        for nodes in trees
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module == "jointpiv.pipeline"
        for name in node.names
    }
    assert taken == set(pipeline.__all__)
    assert all(callable(getattr(pipeline, name)) for name in taken)
