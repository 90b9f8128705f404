"""A PyMC model's variables, and what depends on what."""

from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Any

from shelfwise.diagnostics.plots.style import INK, plain, styled_axes

if TYPE_CHECKING:
    import pymc as pm


def model_graph(model: "pm.Model", *, ax: Any = None) -> Any:
    """Draw which random variables depend on which, with the observed ones shaded.

    Unlike `pm.model_to_graphviz` it leaves out the data and the Deterministics, and needs no Graphviz.

    Args:
        model: A `pm.Model`, from `build` or your own.
        ax: Matplotlib axes to draw on. By default new ones.

    Returns:
        The axes.

    >>> ax = sw.plots.model_graph(sw.ShelfHMM().build(earlier))
    """
    from pymc.model_graph import ModelGraph

    from shelfwise.inference.compat import drop_repeated_variables

    drop_repeated_variables(model)
    shown, graph = [variable.name for variable in model.basic_RVs], ModelGraph(model).make_compute_graph()

    def sources(name: str) -> set[str]:
        return {found for before in graph[name] for found in ({before} if before in shown else sources(before))}

    parents = {name: sorted(sources(name) - {name}) for name in shown}
    column: dict[str, int] = {}
    for name in reversed(list(TopologicalSorter(parents).static_order())):
        column[name] = min((column[child] for child in column if name in parents[child]), default=1) - 1
    stacks = {at: [name for name in shown if column[name] == at] for at in set(column.values())}
    ax = styled_axes(ax, 3.1 * len(stacks), 0.4 + 0.36 * max(map(len, stacks.values())))
    boxes, observed = {}, {variable.name for variable in model.observed_RVs}
    for at, names in stacks.items():
        for row, name in enumerate(names):
            dims = [dim for dim in model.named_vars_to_dims.get(name, ()) if not dim.endswith(("_term", "_row"))]
            label = plain(name + (f" [{', '.join(dims)}]" if dims else ""))
            box = {"boxstyle": "round", "fc": "#d5dfea" if name in observed else "white", "ec": INK}
            boxes[name] = ax.text(
                at, 1 - (row + 0.5) / len(names), label, ha="center", va="center", size="small", bbox=box
            )
    for name, before in parents.items():
        for parent in before:
            arrow = {"arrowstyle": "->", "color": "grey", "shrinkA": 4, "shrinkB": 4}
            ax.annotate(
                "", (0, 0.5), (1, 0.5), xycoords=boxes[name], textcoords=boxes[parent], arrowprops=arrow, zorder=1
            )
    ax.set(xlim=(min(stacks) - 0.5, 0.5), ylim=(0, 1))
    ax.axis("off")
    return ax
