"""The benchmark's tables as Markdown, and its plots."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jointpiv.benchmark.tables import Table
from jointpiv.files.atomic import replacing

Row = dict[str, Any]

_COLUMNS = {
    "precision": ("precision %", ".2f"),
    "recall": ("recall %", ".2f"),
    "aee": ("AEE", ".3f"),
    "particle_error": ("particle error", ".3f"),
    "divergence": ("divergence", ".4f"),
    "seconds": ("seconds", ".1f"),
    "gigabytes": ("peak GB", ".2f"),
}
_OF_LENSES = {"error_ratio": ("error / uncertainty", ".2f")}  # without noise, both are next to nothing
_OF_FLOWS = {"flow_ratio": ("flow error / uncertainty", ".2f")}
_PLOTTED = ("precision", "recall", "aee", "seconds")


def markdown(header: list[str], rows: list[list[str]]) -> str:
    """A Markdown table."""
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def table_text(table: Table, rows: list[Row]) -> str:
    """One table's rows as Markdown, under its title."""
    real = [case for case in table.cases.values() if "laboratory" in case]
    columns = _COLUMNS | ({} if not real else _OF_FLOWS if "flow" in real[0] else _OF_LENSES)

    def cells(row: Row) -> list[str]:
        figures = (
            "" if math.isnan(row.get(name, math.nan)) else format(row[name], style)
            for name, (_, style) in columns.items()
        )
        return [str(row["case"]), row["contender"] + (f" ({row['verdict']})" if row["verdict"] else ""), *figures]

    header = [table.axis, "method", *(title for title, _ in columns.values())]
    return f"### {table.title}\n\n{markdown(header, list(map(cells, rows)))}\n"


def plot(path: Path, table: Table, rows: list[Row]) -> None:
    """Lines over a swept number, and bars otherwise."""
    swept = len(table.cases) > 1 and all(isinstance(label, float) for label in table.cases)
    figure = Figure((13, 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(_PLOTTED), sharey=not swept), _PLOTTED, strict=True):
        axes.set_title(_COLUMNS[name][0])
        if not swept:
            labels = [row["contender"] if len(table.cases) == 1 else row["case"] for row in rows]
            axes.barh(labels, [row.get(name, math.nan) for row in rows])
            continue
        for contender in dict.fromkeys(row["contender"] for row in rows):
            own = [row for row in rows if row["contender"] == contender]
            axes.plot(
                [row["case"] for row in own],
                [row.get(name, math.nan) for row in own],
                "o-",
                label=contender,
                markersize=4,
            )
        axes.set(xlabel=table.axis, yscale="log" if name in ("aee", "seconds") else "linear")
        axes.grid(alpha=0.3, which="both")
    if swept:
        figure.legend(*axes.get_legend_handles_labels(), loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=90, bbox_inches="tight")
