"""Writes docs/reference.md from the declarations in the code. A test fails if the two differ."""

import inspect
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path

from jointpiv.benchmark.report import markdown
from jointpiv.files.atomic import write_text
from jointpiv.recording.formats import native
from jointpiv.recording.formats.target import TARGET_KEYS
from jointpiv.settings import Settings
from jointpiv_paraview import filters
from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.properties import VECTORS_HELP, Property, setting_properties

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _keys(title: str, keys: dict[str, str]) -> str:
    return markdown([title, "meaning"], [[f"`{key}`", text] for key, text in keys.items()])


def _settings() -> str:
    rows = []
    for field, shown in zip(fields(Settings), setting_properties(), strict=True):
        choices = field.metadata.get("choices")
        default = "estimated" if field.default is None else f"`{field.default}`"
        meaning = f"{field.metadata['help']} One of {_names(choices)}." if choices else shown.explanation
        rows.append([f"`{field.name}`", f"`{shown.name}`", default, meaning])
    return markdown(["setting", "property", "default", "meaning"], rows)


def _own(declared: Property) -> str:
    default = f" Default: `{declared.default}`." if declared.default != "" else ""
    return f"- Property `{declared.name}`: {declared.tooltip}{default}"


def _filter(kind: type[Algorithm]) -> str:
    lines = [
        f"- Input `{each.name}`, {each.data_type}{', optional' * each.optional}: {each.help}" for each in kind.inputs
    ]
    lines += [f"- Output {n}, {each.name}, {each.data_type}: {each.help}" for n, each in enumerate(kind.outputs)]
    lines += [f"- Property `Vectors`: {VECTORS_HELP}"] * kind.chooses_vectors
    lines += [_own(each) for each in kind.properties if not each.setting]
    if settings := [each.name for each in kind.properties if each.setting]:
        lines.append(f"- [Settings](#settings): {_names(settings)}.")
    if kind.estimates:
        lines.append(f"- `Estimated` shows {_names(kind.estimates)}.")
    return "\n\n".join([f"### {kind.label}", f"`{kind.__name__}`. {inspect.getdoc(kind)}", "\n".join(lines)])


def reference() -> str:
    parts = [
        "# Reference",
        "`scripts/write_reference.py` writes this page from the code.",
        "## Experiment keys",
        _keys("key", native.TOP_KEYS),
        _keys("under `[volume]`", native.VOLUME_KEYS),
        _keys("under `[frame]`", native.FRAME_KEYS),
        _keys("under `[[camera]]`", native.CAMERA_KEYS),
        _keys("under `[target]`", TARGET_KEYS),
        _keys("under `[[wall]]`", native.WALL_KEYS),
        "## Settings",
        "None is needed. Each is a key under `[settings]`, a flag of `jointpiv run` (`--blob-size`), an argument of\n"
        "`jointpiv.Settings` and a property in ParaView. Flags and properties win over the file. A property at 0, or\n"
        "at `default`, leaves the choice to the file and then to the data. The Properties panel hides it then, until\n"
        "Change Settings is ticked.",
        _settings(),
        "## Filters",
        *(_filter(getattr(filters, name)) for name in filters.__all__),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    write_text(PAGE, reference())
