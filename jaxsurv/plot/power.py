"""The power of a planned trial against its size."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_power(
    table: pd.DataFrame, sizes: pd.DataFrame, target: float, ax: "Axes | None"
) -> "Axes":
    """Draw each curve of the `table` with its limits, and a line down to each of the `sizes`."""
    ax, entries = canvas.axes(ax), []
    ax.axhline(target, **canvas.GUIDE)
    curves = zip(canvas.by_group(table), sizes["n"], strict=True)
    for number, ((name, own), size) in enumerate(curves):
        style, label = canvas.line_style(number), ", arm ".join(map(str, name))
        ax.vlines(own.index, own["lower"], own["upper"], color=style["color"], linewidth=1.2)
        if np.isfinite(size):
            # The line passes through the fitted size, or its straight pieces would sag below it.
            own = pd.concat([own, pd.DataFrame({"power": target}, [size])]).sort_index()
            ax.vlines(size, 0, target, color=style["color"], linewidth=0.8, linestyle=":")
            label += f": n = {size:,.0f}"
        simulated = own["lower"].notna().tolist()
        (line,) = ax.plot(own["power"], marker="o", markersize=4, markevery=simulated, **style)
        entries.append((line, label))
    ax.set(xlabel="Subjects in all arms", ylabel="Power, with 95% Monte Carlo limits")
    ax.set_ylim(0, 1.02)
    title = f"Size for a power of {target:g}" if sizes["n"].notna().any() else None
    canvas.legend(ax, entries, title, **canvas.BESIDE)
    return ax
