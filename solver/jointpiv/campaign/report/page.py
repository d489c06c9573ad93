"""The report's text. It holds no date or timing, so the same run gives the same file. Users' text is escaped."""

from __future__ import annotations

import importlib
import itertools
import platform
import shlex
from dataclasses import asdict
from html import escape

import numpy as np

from jointpiv import __version__
from jointpiv.analysis.explanation import explain
from jointpiv.cameras.packing import with_packed_corrections
from jointpiv.campaign.job import Job
from jointpiv.campaign.report import figures, markup
from jointpiv.campaign.runner import Record
from jointpiv.energy.total import Energy
from jointpiv.errors import JointPivError
from jointpiv.export.folder import result_path
from jointpiv.export.summary import describe_estimates, describe_held_out
from jointpiv.export.vtk.arrays import get_array
from jointpiv.export.vtk.files import read_field_data, read_flow, read_points, vtk_version
from jointpiv.files.text import read_text
from jointpiv.outputs import Closeup, Report
from jointpiv.progress import Progress
from jointpiv.reconstruction.closeup import closeup_of, images_of
from jointpiv.recording.frames import Frames
from jointpiv.settings import UNITS
from jointpiv.world_units import WorldUnits


def report_page(job: Job, records: dict[int, Record], failures: dict[int, JointPivError]) -> str:
    """One pair is shown closely: the first unreliable one, or else the first."""
    pair = min(records, key=lambda pair: (records[pair].report.reliable, pair))
    report = records[pair].report
    sections = {
        "Warnings": _warnings(job.recording.warnings + job.recording.notes, records, failures),
        "Calibration": _calibration(job, report),
        f"An image beside its residual, from pair {pair}": _images(job, pair, records[pair]),
        "Convergence": _convergence(job, pair, records),
        f"The flow of pair {pair}": _flow(job, pair),
        "To repeat this run": _repeating(job, report, sorted({*records, *failures})),
    }
    return markup.document(job.recording.path, _verdict(records, failures, job.recording.units), sections)


def _listing(pairs: list[int]) -> str:
    """Such as "Pairs 0 to 4, 9"."""
    runs = [
        [pair for _, pair in run]
        for _, run in itertools.groupby(enumerate(pairs), lambda calibration: calibration[1] - calibration[0])
    ]
    return f"Pair{'s' * (len(pairs) > 1)} " + ", ".join(
        f"{run[0]} to {run[-1]}" if run[1:] else f"{run[0]}" for run in runs
    )


def _verdict(records: dict[int, Record], failures: dict[int, JointPivError], units: WorldUnits) -> str:
    doubtful = sum(not record.report.reliable for record in records.values())
    count = len(records)
    particles, explained = np.median(
        [(record.particles, record.report.explained) for record in records.values()], axis=0
    )
    how = "as tracks" if any(record.facts["chunk"] for record in records.values()) else "each by itself"
    text = f"{count:,} pairs were solved, {how}. A typical one has" if count > 1 else "One pair was solved. It has"
    text += f" {particles:,.0f} particles, which explain {explained:.1%} of the images' energy."
    shares = [(record.report.ghost_share, record.report.missed_share) for record in records.values()]
    if measured := [share for share in shares if None not in share]:
        ghosts, missed = np.median(np.array(measured), axis=0)
        text += f" {describe_estimates(ghosts, missed)}."
    if judged := [errors for record in records.values() if (errors := record.report.held_out_errors)]:
        alone, given = np.mean(judged, axis=0)
        text += f" {describe_held_out(alone, given, units)}."
    text += f" <b>Unreliable: {doubtful}.</b>" * bool(doubtful) + f" <b>Skipped: {len(failures)}.</b>" * bool(failures)
    return f'<p class="{"poor" if doubtful or failures else "good"}">{text}</p>'


def _warnings(opening: list[str], records: dict[int, Record], failures: dict[int, JointPivError]) -> str:
    pairs_of: dict[str, list[int]] = {}
    for pair, error in sorted(failures.items()):
        pairs_of.setdefault(f"Skipped. {error}", []).append(pair)
    for pair, record in records.items():
        for warning in record.report.warnings:
            pairs_of.setdefault(warning, []).append(pair)
    lines = [f"The recording: {text}" for text in opening]
    return markup.bullets(lines + [f"{_listing(pairs)}: {text}" for text, pairs in pairs_of.items()])


def _calibration(job: Job, report: Report) -> str:
    rows = []
    residuals = {}
    for k, (calibration, path) in enumerate(
        zip(job.recording.calibrations, job.recording.calibration_files, strict=True), 1
    ):
        cells: list[object] = ["none in this file", "", ""]
        if calibration.markers is not None:
            residuals[k] = (
                calibration.markers[:, 3:],
                calibration.camera.project(calibration.markers[:, :3]) - calibration.markers[:, 3:],
            )
            cells = [
                len(calibration.markers),
                f"{calibration.residual:.3f}",
                f"{np.linalg.norm(residuals[k][1], axis=1).max():.3f}",
            ]
        rows.append([k, path.name, calibration.model, *cells])
    parts = [markup.table(("camera", "file", "model", "markers", "residual, px rms", "largest, px"), rows)]
    if residuals:
        worst = max(0.5, *(float(np.abs(miss).max()) for _, miss in residuals.values()))
        gain = max(1, round(0.07 * max(np.ptp(pixels, axis=0).max() for pixels, _ in residuals.values()) / worst))
        parts.append(
            markup.row(*((figures.marker_chart(*markers, gain), f"Camera {k}") for k, markers in residuals.items()))
        )
        parts.append(
            f"<p>The markers in each image, with their residuals in red, {gain} times as long. "
            "One long line is a wrongly numbered marker. A pattern is distortion that the model lacks.</p>"
        )
    if report.disparity:
        parts.append(
            "<p>The cameras disagree about a particle by a median of {:.2f} px as calibrated, and {:.2f} px after "
            "self-calibration. Above about 0.3 px, particles are lost.</p>".format(*report.disparity)
        )
    return "\n".join(parts)


def _images(job: Job, pair: int, record: Record) -> str:
    try:
        frames = job.recording[pair]
        closeup = record.report.closeup or _drawn_anew(job, frames, pair, record)
    except JointPivError as error:
        return f"<p>They cannot be shown. {escape(str(error))}</p>"
    k, shares, (top, bottom, left, right), *_ = closeup
    raw = frames.images[k][0, top:bottom, left:right]
    cleaned, residual = images_of(closeup)
    raw = np.nan_to_num(raw.astype(float))
    black, white = np.quantile(raw, [0.001, 0.999])
    views = (
        (figures.png(raw, black, white, figures.GREYS), "As recorded", ""),
        (figures.png(cleaned, 0, 1, figures.GREYS), "Cleaned", figures.colour_bar(0, 1, figures.GREYS)),
        (figures.png(residual, -0.5, 0.5, figures.SIGNED), "Residual", figures.colour_bar(-0.5, 0.5, figures.SIGNED)),
    )
    return (
        markup.row(*((f'<img alt="{name}" src="{source}">', f"{name} {bar}") for source, name, bar in views))
        + f"<p>The middle of camera {k + 1}, which the particles explain least. By camera, they explain "
        + ", ".join(f"{share:.0%}" for share in shares)
        + ". A typical particle peaks at 1. A good residual is only noise. Orange spots are particles that are left "
        "out: missed, faint, or outside the volume. Orange beside blue is a calibration error.</p>"
    )


def _drawn_anew(job: Job, frames: Frames, pair: int, record: Record) -> Closeup:
    """Only pair 0 keeps its closeup, and the other methods have none. So fit the reported particles to the images."""
    particles = read_points(result_path(job.folder, "particles", pair))
    corrected = with_packed_corrections(frames.cameras, record.facts["corrections"])
    cameras = explain(frames, particles, job.settings, Progress(), corrected)
    return closeup_of(*zip(*((camera.cleaned, camera.residual, camera.pixels) for camera in cameras), strict=True))


def _convergence(job: Job, pair: int, records: dict[int, Record]) -> str:
    charts = []
    stored = read_field_data(result_path(job.folder, "particles", pair))
    if (history := get_array(stored.GetFieldData(), "energy_terms")) is not None:
        terms = dict(zip(Energy._fields, history.T, strict=True))
        curves = {"total": sum(terms.values()), **{name: values for name, values in terms.items() if values.any()}}
        chart = figures.line_chart(range(1, len(history) + 1), curves, "iteration", "energy", True)
        caption = (
            f"Pair {pair}: the energy and its terms, over its value with no particles. It should fall within each "
            "round, and level off. Between rounds it may jump, as particles are added and the weights change. "
        )
        charts.append((chart, caption + figures.legend(curves)))
    if len(records) > 1:
        counts = [record.particles for record in records.values()]
        charts.append(
            (figures.line_chart(list(records), {"total": counts}, "pair", "particles"), "The particles of each pair.")
        )
    return markup.row(*charts) if charts else "<p>The tomographic methods run a fixed number of iterations.</p>"


def _flow(job: Job, pair: int) -> str:
    path = result_path(job.folder, "flow", pair)
    return markup.row(figures.flow_slice(read_flow(path)), kind="wide") if path.exists() else ""


def _repeating(job: Job, report: Report, pairs: list[int]) -> str:
    """The command selects all `pairs` of the folder, and perhaps some between them."""
    recording = job.recording
    given = asdict(job.settings)
    words = ["jointpiv", "run", str(recording.path.absolute())]
    step = int(np.gcd.reduce(np.diff(pairs))) if pairs[1:] else 1
    if set(range(len(recording))) - recording.gaps != set(pairs):
        words.append(f"--pairs={pairs[0]}:{pairs[-1] + 1}" + f":{step}" * (step > 1))
    own = asdict(recording.settings)
    words += [f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value not in (own[name], None)]
    words += [f"--format={name}" for name in job.formats]
    settings = [
        (name, value, recording.units.of(name) or UNITS.get(name, ""), "")
        if value is not None
        else (name, f"{report.chosen[name]:.4g}", recording.units.of(name) or UNITS[name], "estimated")
        for name, value in given.items()
        if value is not None or name in report.chosen
    ]
    libraries = {name: importlib.import_module(name).__version__ for name in ("numpy", "scipy", "numba")}
    versions = {"jointpiv": __version__, "Python": platform.python_version(), **libraries, "VTK": vtk_version()}
    return (
        f"<pre>{escape(shlex.join(words))}</pre>\n{markup.table(('setting', 'value', 'unit', ''), settings)}\n"
        f"<p>{', '.join(f'{name} {version}' for name, version in versions.items())}, "
        f"on {escape(platform.system())} {escape(platform.machine())}.</p>\n"
        f"<details><summary>{escape(recording.path.name)}</summary><pre>{escape(read_text(recording.path))}</pre></details>"
    )
