"""What the pictures share. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These stay apart for colour-blind readers and in grey.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"
CHART_INCHES = (6.4, 3.8)


def pyplot() -> ModuleType:
    """``matplotlib.pyplot``, or an error that says how to get it."""
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError(
            'pictures need matplotlib: pip install "qiskit-productlearn[plot]"'
        ) from None
    return matplotlib.pyplot


def subplots(*shape: int, **options: Any) -> tuple[Figure, Any]:
    """A new figure and its axes, which a notebook shows once."""
    plt = pyplot()
    figure, axes = plt.subplots(*shape, layout="constrained", **options)
    # A notebook shows both the open figures and the one that is returned.
    if "inline" in plt.get_backend():
        plt.close(figure)
    return figure, axes


def canvas(ax: Axes | None, inches: tuple[float, float] = CHART_INCHES) -> tuple[Figure, Axes]:
    """``ax`` and its figure, or new ones."""
    if ax is None:
        ax = subplots(figsize=inches)[1]
    # The figure of a subfigure is the whole one.
    root = ax.figure.figure
    ax.spines[["top", "right"]].set_visible(False)
    return root, ax
