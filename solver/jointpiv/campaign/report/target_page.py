"""The report of a calibration: each photograph with its markers, labels and magnified residuals."""

from __future__ import annotations

import base64
from html import escape

import imagecodecs
import numpy as np

from jointpiv import __version__
from jointpiv.analysis.target_drawing import magnification, overlay_of, reduced
from jointpiv.campaign.report import markup
from jointpiv.compute.threads import thread_map
from jointpiv.files.text import read_text
from jointpiv.recording.target import Target
from jointpiv.targets.calibrating import TargetCalibration
from jointpiv.targets.labelling.matching import Key
from jointpiv.targets.verdict import extent_of

_LONGEST = 1100  # pixels of a picture: twice what the page shows, so that it bears zooming in
_MOST_LARGE = 100  # pictures of that size, which take about 10 MB; more are made smaller


def target_page(target: Target, result: TargetCalibration) -> str:
    """The whole HTML, with the pictures in it."""
    gain = magnification(result)
    rows = []
    photographs = {}
    for k, (calibration, held_out) in enumerate(zip(result.calibrations, result.held_out, strict=True)):
        kept = result.kept(k)
        rows.append(
            [
                k + 1,
                calibration.model,
                kept.sum(),
                (~kept).sum(),
                f"{calibration.residual:.3f}",
                f"{held_out:.3f}" if held_out else "",
            ]
        )
        keys = [(k, n) for n in range(len(target.views[k].photographs))]
        figures = thread_map(lambda key: _figure(target, result, key, gain), keys)
        photographs[f"Camera {k + 1}"] = markup.row(*figures, kind="photograph")
    verdict = f"{len(rows)} cameras were fitted to {len(result.points):,} markers, {extent_of(result.points)}."
    sections = {
        "Warnings and notes": markup.bullets(result.remarks),
        "Cameras": markup.table(("camera", "model", "markers", "dropped", "residual, px rms", "held out, px rms"), rows)
        + f"<p>Below, the markers are green, those that were dropped orange, and the residuals red and {gain} times as "
        "long. The labels are the markers' coordinates on the target, and must name the same marker in every "
        "photograph. A pattern in the residuals is a bent plate, or distortion that the model lacks.</p>",
        **photographs,
        "To repeat this": f"<p>jointpiv {__version__}, from:</p>\n<pre>{escape(read_text(target.path))}</pre>",
    }
    kind = "poor" if result.failures else "fair" if result.warnings else "good"
    return markup.document(
        target.path, f'<p class="{kind}">{verdict}{" <b>Unreliable.</b>" * bool(result.failures)}</p>', sections
    )


def _figure(target: Target, result: TargetCalibration, key: Key, gain: int) -> tuple[str, str]:
    photograph = target.views[key[0]].photographs[key[1]]
    count = len(target.views) * len(target.views[0].photographs)
    small, factor = reduced(photograph.read(), int(_LONGEST * min(1, np.sqrt(_MOST_LARGE / count))))
    rows, columns = factor * np.array(small.shape)
    source = base64.b64encode(imagecodecs.jpeg8_encode((255 * small).astype(np.uint8), level=70)).decode()
    drawn = overlay_of(target, result, key)
    size = np.hypot(rows, columns) / 55
    paths = {
        "kept": "".join(f"M{x:.1f} {y:.1f}h0" for x, y in drawn.kept),
        "dropped": "".join(f"M{x:.1f} {y:.1f}h0" for x, y in drawn.dropped),
        "residuals": "".join(
            f"M{x:.1f} {y:.1f}l{u:.1f} {v:.1f}" for x, y, u, v in np.c_[drawn.kept, gain * drawn.residuals]
        ),
        "named": "".join(f"M{x:.1f} {y:.1f}v{-size / 2:.1f}" for (x, y), _ in drawn.labels),
    }
    picture = (
        f'<svg viewBox="-0.5 -0.5 {columns} {rows}" role="img" aria-label="photograph with its markers">'
        f'<image x="-0.5" y="-0.5" width="{columns}" height="{rows}" href="data:image/jpeg;base64,{source}"/>'
        + "".join(f'<path class="{name}" d="{path}"/>' for name, path in paths.items())
        + "".join(
            f'<text x="{x:.0f}" y="{y - 0.7 * size:.0f}" style="font-size: {size:.0f}px">{text}</text>'
            for (x, y), text in drawn.labels
        )
        + "</svg>"
    )
    caption = escape(str(photograph)) + (f" at Z = {target.depths[key[1]]:g}" if target.depths else "")
    if not len(drawn.kept):
        return picture, f"{caption}: <b>left out</b>"
    residual = np.sqrt(np.square(drawn.residuals).sum(axis=1).mean())
    return picture, f"{caption}: {len(drawn.kept):,} markers, {residual:.2f} px"
