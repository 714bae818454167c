"""A tracked phase or range beside the raw one."""

import numpy as np
from matplotlib.figure import Figure

from .style import COLOURS, panels


def track_figure(raw: np.ndarray, tracked: np.ndarray, label: str, cyclic: bool) -> Figure:
    """Curves for one scan, or two images for several. `cyclic` values get a cyclic colour map."""
    if tracked.ndim == 1:
        figure, ((ax,),) = panels(1, 1, (8, 3.2))
        step = max(1, len(raw) // 20_000)
        n = np.arange(0, len(raw), step)
        ax.plot(n, raw[::step], ".", color=COLOURS[6], markersize=3, label="each sample alone")
        ax.plot(
            n,
            tracked[::step],
            "." if cyclic else "-",
            color=COLOURS[0],
            markersize=3,
            label="tracked",
        )
        ax.set(xlabel="sample", ylabel=label)
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        return figure
    figure, (axes,) = panels(1, 2, (5, 3.6), sharey=True)
    limits = {"vmin": np.nanmin(tracked), "vmax": np.nanmax(tracked)}
    for ax, values, title in zip(axes, (raw, tracked), ("Each sample alone", "Tracked")):
        image = ax.imshow(
            values,
            cmap="twilight" if cyclic else "viridis",
            aspect="auto",
            interpolation="nearest",
            **limits,
        )
        ax.set(title=title, xlabel="sample")
    axes[0].set_ylabel("scan")
    figure.colorbar(image, ax=axes, label=label)
    return figure
