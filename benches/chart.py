"""Draws each engine's warm times as bars."""

from pathlib import Path

from contest import Figures, Outcome, number

COLOURS = {"Ladle": "#0072b2", "DuckDB": "#e69f00", "ClickHouse": "#999999"}
BAR = 0.28


def draw(outcomes: dict[str, Outcome], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 1 + 0.55 * len(outcomes)), layout="constrained")
    axes = figure.subplots()
    for place, (engine, colour) in enumerate(COLOURS.items()):
        times = {
            row + (place - 1) * BAR: figures.warm_ms
            for row, outcome in enumerate(outcomes.values())
            if isinstance(figures := outcome.get(engine), Figures)
        }
        bars = axes.barh(list(times), list(times.values()), BAR, color=colour, label=engine)
        axes.bar_label(bars, fmt=number, padding=3, fontsize=8)
    axes.set_yticks(range(len(outcomes)), list(outcomes))
    axes.set(xscale="log", xlabel="Warm time, ms (logarithmic; shorter is better)")
    axes.margins(x=0.1, y=0.01)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(COLOURS), frameon=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ladle"}):
        figure.savefig(path, metadata={"Date": None})
