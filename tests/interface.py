"""What the manual shows that programs can rely on: Python signatures, commands and flags, filters and properties."""

import argparse
import ast
import dataclasses
import inspect
import re
from pathlib import Path

import jointpiv
import jointpiv_paraview
from jointpiv.cli.main import build_parser
from jointpiv_paraview import filters

_ROOT = Path(__file__).resolve().parents[1]
_PAGES = [_ROOT / "README.md", *(_ROOT / "docs").glob("*.md"), *(_ROOT / "plugin" / "examples").glob("*.py")]
_MANUAL = "".join(path.read_text("utf-8") for path in _PAGES if path.name != "architecture.md")


def interface():
    """A flat table from a name to what is promised about it."""
    return {**_python(), **_scripts(), **_commands(), **_filters()}


def broken_promises(released, current):
    """The names in `released` that a program could no longer use as it did."""
    return [name for name, promise in released.items() if name not in current or not _keeps(promise, current[name])]


def _keeps(old, new):
    """A signature may gain optional parameters, and a list may grow at its end. All else must stay."""
    if "parameters" in old:
        by_name = {each["name"]: each for each in new.get("parameters", [])}
        kept = all(by_name.pop(each["name"], None) == each for each in old["parameters"])
        return kept and all("default" in each for each in by_name.values())
    return all(
        new.get(key, [])[: len(value)] == value if isinstance(value, list) else new.get(key) == value
        for key, value in old.items()
    )


def _signature(function):
    parameters = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        facts = {"name": each.name, "kind": each.kind.name}
        if each.kind != each.KEYWORD_ONLY:
            facts["place"] = place
        if each.default is not each.empty:
            facts["default"] = repr(each.default)
        parameters.append(facts)
    return {"parameters": parameters}


def _python():
    table = {"jointpiv_paraview.load": _signature(jointpiv_paraview.load)}
    for name in jointpiv.__all__:
        value = getattr(jointpiv, name)
        if inspect.isclass(value):
            table |= _members(f"jointpiv.{name}", value)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            table[f"jointpiv.{name}"] = _signature(value)
    return table


def _members(name, kind):
    public = [base.__name__ for base in kind.__mro__ if base.__name__ in (*jointpiv.__all__, "Exception", "ValueError")]
    table = {f"{name} is a {base}": {} for base in public}
    own = [base for base in kind.__mro__ if base.__module__.startswith("jointpiv")]
    for member in {member for base in own for member in vars(base)}:
        if not member.startswith("_") or member in ("__len__", "__getitem__"):
            value = getattr(kind, member)
            table[f"{name}.{member}"] = _signature(value) if inspect.isroutine(value) and callable(value) else {}
    if dataclasses.is_dataclass(kind):
        table |= {f"{name}.{each.name}": {} for each in dataclasses.fields(kind)}
    for base in own:
        stores = (node for node in ast.walk(ast.parse(inspect.getsource(base))) if isinstance(node, ast.Attribute))
        attributes = {node.attr for node in stores if isinstance(node.ctx, ast.Store)}
        table |= {f"{name}.{each}": {} for each in attributes if not each.startswith("_")}
    return {entry: promise for entry, promise in table.items() if _is_shown(entry.rpartition(".")[2], kind)}


def _is_shown(member, kind):
    """Whether the manual or the class's own description names a member. Fields and special methods always count."""
    if " is a " in member or member.startswith("__") or member in getattr(kind, "__dataclass_fields__", ()):
        return True
    described = "".join(inspect.getdoc(base) or "" for base in kind.__mro__)
    return bool(re.search(rf"[.`]{member}\b", _MANUAL + described) or re.search(rf"(?m)^\W*{member}\b", described))


def _scripts():
    """Users' copies of the example scripts import `scene`. It needs ParaView, so it is read and not imported."""
    tree = ast.parse(Path(jointpiv_paraview.__file__).with_name("scene.py").read_text("utf-8"))
    table = {}
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and f"scene.{node.name}(" in _MANUAL:
            table[f"jointpiv_paraview.scene.{node.name}"] = {"arguments": [each.arg for each in node.args.args]}
    return table


def _commands():
    (commands,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    table = {}
    for command, parser in commands.choices.items():
        needed = [each.option_strings[-1:] or [each.dest] for each in parser._actions if each.required]
        table[f"jointpiv {command}"] = {"needs": " ".join(name for (name,) in needed)}
        for action in parser._actions:
            facts = {"values": action.nargs, "default": str(action.default), "choices": list(action.choices or ())}
            table |= {f"jointpiv {command} {flag}": facts for flag in action.option_strings}
    return table


def _filters():
    table = {}
    for name in filters.__all__:
        kind = getattr(filters, name)
        table[name] = {
            "label": kind.label,
            "inputs": [[port.name, port.data_type, port.optional] for port in kind.inputs],
            "outputs": [[port.name, port.data_type] for port in kind.outputs],
        }
        for each in kind.properties:
            table[f"{name}.{each.name}"] = {"default": repr(each.default), "choices": list(each.choices)}
        implied = {"Vectors": kind.chooses_vectors, "Estimated": kind.has_summary(), "RunAgain": kind.can_be_aborted}
        implied["ChangeSettings"] = any(each.setting for each in kind.properties)
        table |= {f"{name}.{each}": {} for each, present in implied.items() if present}
    return table
