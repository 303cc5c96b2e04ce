"""A fit drawn against each of its variables, as text or as SVG."""

from dataclasses import dataclass
from html import escape

import numpy as np

from ehms.fitting.fit import Fit
from ehms.series.grid import Array

_MOST_DOTS = 1500
_COLUMNS, _ROWS = 64, 14
_WIDTH, _HEIGHT = 480, 330
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 456, 52, 284


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    condition: str
    x_label: str
    dots: tuple[Array, Array]
    line: tuple[Array, Array]

    def limits(self, axis: int) -> tuple[float, float]:
        values = np.r_[self.dots[axis], self.line[axis]]
        margin = 0.03 * (np.ptp(values) or abs(values[0]) or 1)
        return float(values.min() - margin), float(values.max() + margin)

    def place(self, axis: int, values: Array, start: float, end: float) -> Array:
        return np.asarray(np.interp(values, self.limits(axis), (start, end)))


def panels(fit: Fit, key: str) -> list[Panel]:
    """Partial residual plots: one for each variable, with the others held at their medians."""
    curve, measured = fit.curves[key], fit.powers[key].values
    known = np.flatnonzero(~np.isnan(measured))
    shown = known[:: -(-len(known) // _MOST_DOTS)]
    values = {name: column[shown] for name, column in fit.values.items()}
    used = [name for name in values if name in curve.polynomial.variables]
    residuals = measured[shown] - curve(values)
    drawn = []
    for name in used or list(values)[:1]:
        middle = {other: np.median(values[other]) for other in used if other != name}
        held = ", ".join(f"{o} {value:.4g} {fit.variables[o].unit}".strip() for o, value in middle.items())
        along = np.linspace(*fit.ranges[name], 2 * _COLUMNS)
        drawn.append(
            Panel(
                f"{key} [{fit.powers[key].unit}]",
                f"samples moved to {held}" if held else "",
                f"{name} [{fit.variables[name].unit or '-'}]",
                (values[name], curve({**middle, name: values[name]}) + residuals),
                (along, curve({**middle, name: along})),
            )
        )
    return drawn


def as_text(panel: Panel) -> str:
    cells = np.full((_ROWS, _COLUMNS), " ")
    for (x, y), mark in ((panel.dots, "."), (panel.line, "*")):
        rows, columns = panel.place(1, y, _ROWS - 1, 0), panel.place(0, x, 0, _COLUMNS - 1)
        cells[rows.round().astype(int), columns.round().astype(int)] = mark
    levels = np.linspace(*panel.limits(1), _ROWS)[::-1]
    lines = [f"{panel.title}   * fit   . {panel.condition or 'samples'}"]
    for row in range(_ROWS):
        label = f"{levels[row]:.4g}" if row in (0, _ROWS // 2, _ROWS - 1) else ""
        lines.append(f"{label:>9} |{''.join(cells[row])}".rstrip())
    low, high = panel.line[0][[0, -1]]
    axis = f"{low:<10.4g}{panel.x_label:^{_COLUMNS - 23}}{high:>10.4g}"
    return "\n".join([*lines, f"{'':9} +{'-' * _COLUMNS}", f"{'':13}{axis}"])


def as_svg(fit: Fit) -> str:
    rows = [panels(fit, key) for key in fit.curves]
    width, height = _WIDTH * max(map(len, rows)), _HEIGHT * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        f' viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">',
        f"<title>{escape(fit.source)}</title>",
        f'<rect width="{width}" height="{height}" fill="white"/>',
    ]
    for row, drawn in enumerate(rows):
        for column, panel in enumerate(drawn):
            parts += [
                f'<g transform="translate({column * _WIDTH},{row * _HEIGHT})">',
                *_shapes(panel),
                "</g>",
            ]
    return "\n".join([*parts, "</svg>", ""])


def _ticks(low: float, high: float) -> Array:
    decade = 10 ** np.floor(np.log10((high - low) / 7))
    step = next(decade * m for m in (1, 2, 5, 10) if decade * m * 7.01 >= high - low)
    return np.asarray(np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0)


def _label(x: float, y: float, text: str, anchor: str, style: str = 'fill="#444"') -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {style}>{escape(text)}</text>'


def _shapes(panel: Panel) -> list[str]:
    def placed(x: Array, y: Array) -> list[tuple[float, float]]:
        return list(zip(panel.place(0, x, _LEFT, _RIGHT), panel.place(1, y, _BOTTOM, _TOP), strict=True))

    shapes = [
        _label(_LEFT, 24, panel.title, "start", 'font-size="14" font-weight="bold"'),
        _label(_LEFT, 42, f"line: fit; dots: {panel.condition or 'samples'}", "start"),
        _label((_LEFT + _RIGHT) / 2, _BOTTOM + 36, panel.x_label, "middle"),
    ]
    across, up = _ticks(*panel.limits(0)), _ticks(*panel.limits(1))
    for tick, x in zip(across, panel.place(0, across, _LEFT, _RIGHT), strict=True):
        shapes.append(f'<path d="M{x:.1f} {_TOP}V{_BOTTOM}" stroke="#ddd"/>')
        shapes.append(_label(x, _BOTTOM + 17, f"{tick:g}", "middle"))
    for tick, y in zip(up, panel.place(1, up, _BOTTOM, _TOP), strict=True):
        shapes.append(f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}" stroke="#ddd"/>')
        shapes.append(_label(_LEFT - 7, y + 4, f"{tick:g}", "end"))
    dot = 'r="2" fill="#2b6cb0" fill-opacity="0.5"'
    shapes += [f'<circle cx="{x:.1f}" cy="{y:.1f}" {dot}/>' for x, y in placed(*panel.dots)]
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in placed(*panel.line))
    return [*shapes, f'<polyline points="{points}" fill="none" stroke="#c2410c" stroke-width="2"/>']
