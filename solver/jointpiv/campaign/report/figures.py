"""Pictures for the report, as inline SVG and PNG. Only numbers and our own words go into them."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping, Sequence

import imagecodecs
import numpy as np
from numpy.typing import ArrayLike

from jointpiv.outputs import Grid
from jointpiv.walls.cells import shown_nodes

GREYS = ((0, 0, 0), (255, 255, 255))
SIGNED = ((70, 150, 255), (0, 0, 0), (255, 120, 60))
SPEEDS = ((68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37))  # stops of viridis
Colours = Sequence[tuple[int, int, int]]

_WIDTH = 460
_HEIGHT = 230
_LEFT = 62
_BOTTOM = 38
_LOWEST_SHARE = 1e-6  # of a logarithmic axis; a term below it plays no part
_MOST_POINTS = 2000
_ARROWS = 28  # along a slice's longer side


def png(values: np.ndarray, low: float, high: float, colours: Colours) -> str:
    """A data URI of (rows, columns) values."""
    shares = (values - low) / (high - low or 1)
    stops = np.linspace(0, 1, len(colours))
    pixels = np.stack([np.interp(shares, stops, channel) for channel in zip(*colours, strict=True)], axis=-1)
    return "data:image/png;base64," + base64.b64encode(imagecodecs.png_encode(pixels.astype(np.uint8))).decode()


def colour_bar(low: float, high: float, colours: Colours) -> str:
    """HTML for a ramp of colours between two values."""
    ramp = ", ".join(f"rgb{colour}" for colour in colours)
    return f'<span class="bar">{low:.3g} <i style="background: linear-gradient(90deg, {ramp})"></i> {high:.3g}</span>'


def line_chart(
    x: Sequence[float], curves: Mapping[str, ArrayLike], across: str, up: str, logarithmic: bool = False
) -> str:
    """An SVG of curves over `x`, each in the colour that the style gives its name. A linear axis starts at 0."""
    xs = np.asarray(x, float)
    ys = np.array(list(curves.values()), float)
    if logarithmic:
        ys = np.log10(np.maximum(ys, _LOWEST_SHARE))
        ticks = np.arange(min(np.floor(ys.min()), -1), max(np.ceil(ys.max()), 0) + 1)
    else:
        ticks = _round_ticks(0, 1.05 * ys.max())
    columns = _LEFT + (xs - xs[0]) / (np.ptp(xs) or 1) * (_WIDTH - _LEFT - 16)

    def row(value: np.ndarray) -> np.ndarray:
        return 10 + (ticks[-1] - value) / np.ptp(ticks) * (_HEIGHT - _BOTTOM - 10)

    parts = [
        f'<path class="rule" d="M{_LEFT} {at:.1f}H{_WIDTH - 16}"/>'
        f'<text x="{_LEFT - 6}" y="{at + 4:.1f}" text-anchor="end">{10**tick if logarithmic else tick:g}</text>'
        for tick, at in zip(ticks, row(ticks), strict=True)
    ]
    parts += [
        f'<text x="{np.interp(tick, xs, columns):.1f}" y="{_HEIGHT - _BOTTOM + 16}" text-anchor="middle">'
        f"{tick:g}</text>"
        for tick in _round_ticks(xs[0], max(xs[-1], xs[0] + 4))
        if xs[0] <= tick <= xs[-1]
    ]
    for name, rows in zip(curves, row(ys), strict=True):
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(columns, rows, strict=True))
        parts.append(f'<polyline class="curve {name}" points="{points}"/>')
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{up} by {across}">{"".join(parts)}'
        f'<text x="{(_WIDTH + _LEFT) / 2}" y="{_HEIGHT - 4}" text-anchor="middle">{across}</text>'
        f'<text transform="translate(12 {(_HEIGHT - _BOTTOM) / 2}) rotate(-90)" text-anchor="middle">{up}</text></svg>'
    )


def legend(names: Iterable[str]) -> str:
    """The curves' names, each in its colour."""
    return ", ".join(f'<b class="{name}">{name}</b>' for name in names)


def _round_ticks(low: float, high: float) -> np.ndarray:
    rough = (high - low or 1) / 4
    step = next(step for step in 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10]) if step >= rough)
    return step * np.arange(np.floor(low / step), max(np.ceil(high / step), np.floor(low / step) + 1) + 1)


def marker_chart(pixels: np.ndarray, residuals: np.ndarray, gain: float) -> str:
    """A dot at each of (n, 2) pixels, with a line along its (n, 2) miss, `gain` times as long."""
    some = slice(None, None, 1 + len(pixels) // _MOST_POINTS)
    side = float(np.ptp(pixels, axis=0).max())
    box = " ".join(
        f"{number:.0f}" for number in (*(pixels.min(axis=0) - 0.08 * side), *(np.ptp(pixels, axis=0) + 0.16 * side))
    )
    dots = "".join(f"M{x:.1f} {y:.1f}h0" for x, y in pixels[some])
    lines = "".join(f"M{x:.1f} {y:.1f}l{u:.1f} {v:.1f}" for x, y, u, v in np.c_[pixels, gain * residuals][some])
    return (
        f'<svg viewBox="{box}" class="framed" role="img" aria-label="marker residuals">'
        f'<path class="dots" d="{dots}"/><path class="residuals" d="{lines}"/></svg>'
    )


def flow_slice(flow: Grid) -> tuple[str, str]:
    """The middle plane across the thinnest side: the speed in colour, and the motion in that plane. Also a caption."""
    sizes = flow.spacing * (np.array(flow.values.shape[:3]) - 1)
    normal = 2 - int(np.argmin(np.round(sizes / sizes.max(), 1)[::-1]))
    a, b = (axis for axis in range(3) if axis != normal)
    middle = flow.values.shape[normal] // 2
    plane = flow.values.take(middle, normal).swapaxes(0, 1)[::-1]
    speed = np.linalg.norm(plane, axis=2)
    rows, columns = plane.shape[:2]
    shown = np.ones(speed.shape, bool) if flow.support is None else flow.support.take(middle, normal).T[::-1] > 0
    if flow.blanked is not None:
        shown &= shown_nodes(flow.blanked).take(middle, normal).T[::-1]
    fastest = float(np.quantile(speed[shown] if shown.any() else speed, 0.995)) or 1.0
    pitch = max(1, max(rows, columns) // _ARROWS)
    arrows = ""
    for j, i in np.ndindex(rows, columns):
        if j % pitch == i % pitch == pitch // 2 and shown[j, i]:
            u, v = 0.9 * pitch * plane[j, i, [a, b]] / fastest * (1, -1)
            arrows += f"M{i + 0.5 - u / 2:.2f} {j + 0.5 - v / 2:.2f}l{u:.2f} {v:.2f}"
            arrows += f"l{-0.3 * u + 0.15 * v:.2f} {-0.3 * v - 0.15 * u:.2f}"
    blank = "".join(f"M{i} {j}h1v1h-1z" for j, i in np.argwhere(~shown))
    picture = (
        f'<svg viewBox="0 0 {columns} {rows}" class="slice" role="img" aria-label="a slice of the flow">'
        f'<image width="{columns}" height="{rows}" href="{png(speed, 0, fastest, SPEEDS)}"/>'
        f'<path class="blank" d="{blank}"/><path class="arrows" d="{arrows}"/></svg>'
    )
    low = flow.origin
    high = flow.origin + sizes
    level = flow.origin[normal] + middle * flow.spacing[normal]
    unit = flow.units.after("position")
    caption = (
        f"The plane {'xyz'[normal]} = {round(level, 9) + 0:.4g}{unit}. "
        f"{'xyz'[a]} runs right from {low[a]:.4g} to {high[a]:.4g}{unit}, and "
        f"{'xyz'[b]} up from {low[b]:.4g} to {high[b]:.4g}{unit}. {'' if shown.all() else 'Grey has no particles. '}"
        f"Speed: {colour_bar(0, fastest, SPEEDS)}{flow.units.after('speed')}"
    )
    return picture, caption
