"""What the plots share."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np

from shelfwise.data.errors import InputError

INK, ALARM, CALM = "#27496d", "#d1495b", "#2a9d8f"
MOST_LABELS = 40
_COLOURS = (INK, ALARM, CALM, "#e09f3e", "#7b5ea7")


def styled_axes(ax: Any, width: float, height: float) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def date_axis(ax: Any) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=9)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


def plain(text: object) -> str:
    """Matplotlib would set a name between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def panels(axes: Any, count: int, width: float = 3.8, height: float = 3.1) -> np.ndarray:
    """A row of `count` axes."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(figsize=(width * count, height), layout="constrained").subplots(1, count)
    if np.size(axes) != count:
        raise InputError(f"This figure has {count} panels. Give {count} axes, not {np.size(axes)}.")
    return np.array([styled_axes(ax, width, height) for ax in np.ravel(axes)])


def draw_lines(ax: Any, x: Any, lines: Mapping[str, Any], *, marker: str = "", **labels: Any) -> Any:
    """Named lines, told apart by dash as well as colour."""
    for (name, y), color, dash in zip(lines.items(), cycle(_COLOURS), cycle(("-", "--", "-.", ":"))):
        ax.plot(x, y, color=color, ls=dash, marker=marker, ms=3, label=plain(name))
    ax.set(**labels)
    if len(lines) > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax
