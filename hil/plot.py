"""Line charts as plain SVG, so that a report is one file and needs no network."""

import math
from collections.abc import Mapping, Sequence
from html import escape

Point = tuple[float, float]

# Told apart by dash as well as by color.
_STYLES = (("#333333", "none"), ("#0072b2", "7 3"), ("#d55e00", "2 3"), ("#009e73", "10 3 2 3"))
LEFT, RIGHT, _TOP, _BOTTOM = 60, 20, 34, 44


def line_chart(
    lines: Mapping[str, Sequence[Point]], x_label: str, y_label: str, *, width: int = 720, height: int = 360
) -> str:
    points = [point for line in lines.values() for point in line] or [(0.0, 0.0)]
    x_ticks, y_ticks = ticks([x for x, _ in points]), ticks([y for _, y in points])
    right, bottom = width - RIGHT, height - _BOTTOM

    def across(x: float) -> float:
        return round(LEFT + (x - x_ticks[0]) / (x_ticks[-1] - x_ticks[0]) * (right - LEFT), 1)

    def down(y: float) -> float:
        return round(bottom - (y - y_ticks[0]) / (y_ticks[-1] - y_ticks[0]) * (bottom - _TOP), 1)

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" role="img" '
        f'font-family="sans-serif" font-size="12"><title>{escape(y_label)} by {escape(x_label)}</title>',
        f'<rect width="{width}" height="{height}" fill="#fff"/>',
        text((LEFT + right) / 2, height - 8, x_label, "middle"),
        f'<g transform="rotate(-90)">{text(-(_TOP + bottom) / 2, 14, y_label, "middle")}</g>',
    ]
    for x in x_ticks:
        parts += [f'<path d="M{across(x)} {_TOP}V{bottom}" stroke="#ddd"/>']
        parts += [text(across(x), bottom + 16, f"{x:g}", "middle")]
    for y in y_ticks:
        parts += [f'<path d="M{LEFT} {down(y)}H{right}" stroke="#ddd"/>']
        parts += [text(LEFT - 6, down(y) + 4, f"{y:g}", "end")]
    for index, (name, line) in enumerate(lines.items()):
        color, dash = _STYLES[index % len(_STYLES)]
        stroke = f'fill="none" stroke="{color}" stroke-width="2" stroke-dasharray="{dash}"'
        key = LEFT + index * (right - LEFT) // len(lines)
        parts += [f'<path d="M{key} 16h28" {stroke}/>', text(key + 34, 20, name, "start")]
        parts += [f'<polyline points="{" ".join(f"{across(x)},{down(y)}" for x, y in line)}" {stroke}/>']
    return "\n".join([*parts, "</svg>\n"])


def text(x: float, y: float, words: str, anchor: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'


def ticks(values: Sequence[float]) -> list[float]:
    """Round numbers that span the values and zero."""
    low, high = min(0, *values), max(0, *values)
    rough = (high - low or 1) / 6
    magnitude = 10.0 ** math.floor(math.log10(rough))
    step = next(magnitude * factor for factor in (1, 2, 5, 10) if magnitude * factor >= rough)
    first = math.floor(low / step)
    return [round(n * step, 10) for n in range(first, max(math.ceil(high / step), first + 1) + 1)]
