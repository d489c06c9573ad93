import re
import runpy
from pathlib import Path

import pytest

import jointpiv
from jointpiv.cli.main import build_parser
from jointpiv.reconstruction import phases, schedule, verdict

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_reference_is_what_the_code_says():
    script = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["reference"](), "run scripts/write_reference.py"


def test_the_manual_names_every_command_and_public_name():
    text = (ROOT / "docs" / "usage.md").read_text("utf-8")
    commands = re.findall(r"(?m)^    (\w[\w-]+)", build_parser().format_help())
    assert len(commands) > 8
    assert [name for name in commands if f"`jointpiv {name}" not in text] == []
    assert [name for name in jointpiv.__all__ if f"`{name}`" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_sources_exist(page):
    text = page.read_text("utf-8")
    for name, heading in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if heading:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    roots = (ROOT, ROOT / "solver" / "jointpiv", ROOT / "plugin" / "jointpiv_paraview")
    for name in re.findall(r"(?<![\w/.])((?:\w+/)+\w+\.py)\b", text):
        assert any((root / name).exists() for root in roots), name


def test_the_thresholds_in_the_manual_are_the_codes():
    usage = (ROOT / "docs" / "usage.md").read_text("utf-8").partition("## When a result is unreliable")[2]
    shares = (
        verdict.MOST_GHOSTS,
        verdict.MOST_UNEXPLAINED,
        verdict.MANY_MISSED,
        verdict.MANY_MISSED,
        verdict.MOST_SCATTER,
        verdict.MOST_STRAYS,
        verdict.MOST_STRAYS,
        verdict.LEAST_PERSISTING,
    )
    assert re.findall(r"(?m)^\|.* (\d+) %", usage) == [f"{100 * share:.0f}" for share in shares]
    assert f"per σ², are over {verdict.MOST_CROWDED_RIVALS}" in usage
    method = (ROOT / "docs" / "method.md").read_text("utf-8")
    assert {plan.iterations for plan in schedule.PAIR.plans.values()} == {6, 12, 16}
    assert f"under {100 * phases.SETTLED:g} % of the tracers" in method


def test_the_readmes_figures_are_rows_of_the_benchmarks_headline():
    def rows(text):
        return [line.strip("| ").split(" | ") for line in text.splitlines() if re.match(r"\| 0\.\d", line)]

    headline = (
        (ROOT / "docs" / "benchmark.md").read_text("utf-8").partition("## The paper's size")[2].partition("\n## ")[0]
    )
    readme = rows((ROOT / "README.md").read_text("utf-8"))
    assert len(readme) >= 3
    assert readme == [[*row[:5], row[7]] for row in rows(headline)]


def test_the_readmes_other_figures_are_the_benchmarks_too():
    readme, benchmark = ((ROOT / name).read_text("utf-8").splitlines() for name in ("README.md", "docs/benchmark.md"))
    rows = [line.strip("| ").split(" | ") for line in readme if re.match(r"\| [A-Za-z].*\d \|$", line)]
    known = [line.strip("| ").split(" | ") for line in benchmark]
    assert len(rows) >= 6
    assert [row for row in rows if not any(row[0] == each[0] and set(row) <= set(each) for each in known)] == []
