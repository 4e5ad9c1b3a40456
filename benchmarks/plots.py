"""Draws one picture of a run: ratios to the peers, scaling, and work against precision."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .measure import OURS
from .reaction import TARGETS
from .session import Row

_WORKLOADS = (
    "heat",
    "fractional",
    "advection",
    "schrodinger",
    "box",
    "graph",
    "reaction",
    "spectral",
    "small",
)
_BLUE, _RED, _GREY = "#2166ac", "#c0392b", "#777777"
_PLAIN = FuncFormatter(lambda x, _: f"{x:g}")


def _ratios(axes: Any, rows: list[Row]) -> None:
    ratios = [row.ratio or 1.0 for row in rows]
    labels = [f"{row.benchmark} ({row.case}): {row.side}" for row in rows]
    colours = [_BLUE if ratio >= 1 else _RED for ratio in ratios]
    axes.barh(range(len(rows)), [ratio - 1 for ratio in ratios], left=1, color=colours)
    for place, (row, ratio) in enumerate(zip(rows, ratios, strict=True)):
        text = f" {ratio:.3g}×" + " (the peer missed the tolerance)" * (row.status != "ok")
        axes.text(max(ratio, 1), place, text, va="center", fontsize=8)
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(*ratios, 1) / 1.3, max(*ratios, 1) * 3))
    axes.set(ylim=(len(rows) - 0.4, -0.6), title="Speed against each peer")
    axes.set_xlabel("the peer's time over stencilfun's")
    axes.xaxis.set(major_formatter=_PLAIN, minor_formatter=NullFormatter())


def _scaling(axes: Any, rows: list[Row]) -> None:
    sides = [round(row.figures["points"] ** (1 / 3)) for row in rows]
    for figure, label, style in [
        ("ns per point and product", "one degree of stencilfun", {"color": _BLUE, "marker": "o"}),
        (
            "ns per point of a bare pass",
            "a bare pass over its arrays",
            {"color": _GREY, "ls": "--"},
        ),
    ]:
        axes.plot(sides, [row.figures[figure] for row in rows], label=label, **style)
    axes.set(xscale="log", title="Scaling beside the bandwidth limit")
    axes.set(xlabel="grid", ylabel="nanoseconds per point", ylim=(0, None))
    axes.set_xticks(sides, [f"{n}³" for n in sides])
    axes.minorticks_off()
    axes.legend(frameon=False)


def _precision(axes: Any, rows: list[Row]) -> None:
    rows = [row for row in rows if row.case == rows[-1].case]  # the last has all the points
    for row, colour in zip(rows, (_BLUE, "#92c5de", _RED, "#e08214", "#1b7837"), strict=False):
        errors, seconds = ([p[key] for p in row.figures["points"]] for key in ("error", "seconds"))
        axes.loglog(errors, seconds, marker="o", markersize=4, color=colour, label=row.side)
    axes.axvline(TARGETS[0], color=_GREY, linestyle=":")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set(major_formatter=_PLAIN, minor_formatter=NullFormatter())
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.set(xlabel="relative error", ylabel="seconds")
    axes.set_title(f"Reaction and diffusion on {rows[0].case.partition(',')[0]}")
    axes.legend(fontsize=8, edgecolor="none")


def draw(rows: list[Row], machine: dict[str, Any], path: Path) -> None:
    rows = [row for row in rows if row.seconds]
    peers = [row for row in rows if row.benchmark in _WORKLOADS and not row.side.startswith(OURS)]
    curves: list[tuple[Callable[[Any, list[Row]], None], list[Row]]] = [
        (panel, panel_rows)
        for panel, name in (
            (_scaling, "scaling"),
            (_precision, "reaction"),
            (_precision, "precision"),
        )
        if (panel_rows := [row for row in rows if row.benchmark == name])
    ]
    heights = [1.2 + 0.22 * len(peers)] * bool(peers) + [3.4] * bool(curves)
    if not heights:
        print("nothing to plot: that takes a peer, `scaling` or `precision`")
        return
    figure = Figure((max(9, 4 * len(curves)), sum(heights)), layout="constrained")
    figure.suptitle(f"{machine['processor']}, {machine['threads']} thread(s)", color=_GREY)
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    if peers:
        _ratios(parts[0].subplots(), peers)
    for place, (panel, panel_rows) in enumerate(curves, 1):
        panel(parts[-1].add_subplot(1, len(curves), place), panel_rows)
    figure.savefig(path, dpi=130)
