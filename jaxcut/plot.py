"""Pictures of relaxations and of near-optimal boxes. They need matplotlib, from `jaxcut[plot]`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcut._backend.imports import jax
from jaxcut._backend.types import ArrayLike, Float
from jaxcut._relax.relax import Method, relax

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

    from jaxcut._search.minimize import MinimizeResult

__all__ = ["boxes", "gap", "relaxations"]

METHODS: tuple[Method, ...] = ("mccormick", "composite")
# Points on each axis, in one variable and in two.
RESOLUTION = {1: 401, 2: 61}
COLOURS = {
    "mccormick": "tab:orange",
    "composite": "tab:blue",
    "transport": "tab:green",
    "arrays": "tab:purple",
    "auto": "tab:blue",
}


def relaxations(
    f: Callable[..., Any],
    lower: ArrayLike,
    upper: ArrayLike,
    *args: Any,
    methods: Sequence[Method] = METHODS,
    figure: "FigureBase | None" = None,
) -> "Figure | FigureBase":
    """Draw `f(x, *args)` between the two sides of each method: as curves, or as surfaces.

    One or two of the variables must be free, and the others have equal bounds. The picture goes on
    `figure`, which may be a subfigure, or else on a new one. That is returned.
    """
    free, axes, values, sides = _sampled(f, lower, upper, args, methods)
    if len(free) == 1:
        figure = figure or _new_figure(1.5)
        panel = figure.subplots()
        for method, (under, over) in sides.items():
            panel.plot(*axes, under, color=COLOURS[method], label=method)
            panel.plot(*axes, over, color=COLOURS[method])
        panel.plot(*axes, values, color="black", label="f")
        panel.set_xlabel(f"x[{free[0]}]")
        panel.legend()
        return figure
    figure = figure or _new_figure(len(sides))
    panels = figure.subplots(1, len(sides), squeeze=False, subplot_kw={"projection": "3d"})
    every = np.ma.masked_invalid([values, *(side for both in sides.values() for side in both)])
    for panel, (method, both) in zip(panels[0], sides.items(), strict=True):
        panel.plot_surface(*axes, values, color="lightgrey", alpha=0.9, linewidth=0)
        for side in both:
            panel.plot_wireframe(*axes, side, color=COLOURS[method], rcount=12, ccount=12, lw=0.6)
        panel.set(title=method, zlim=(every.min(), every.max()), **_labels(free))
    return figure


def gap(
    f: Callable[..., Any],
    lower: ArrayLike,
    upper: ArrayLike,
    *args: Any,
    methods: Sequence[Method] = METHODS,
    figure: "FigureBase | None" = None,
) -> "Figure | FigureBase":
    """Draw `over - under` for each method, as heat maps on one scale. Two variables must be free.

    The arguments and the result are those of `relaxations`.
    """
    free, axes, _, sides = _sampled(f, lower, upper, args, methods)
    if len(free) != 2:
        raise ValueError("a heat map needs two free variables: use relaxations for one")
    gaps = {method: over - under for method, (under, over) in sides.items()}
    if np.isnan(list(gaps.values())).all():
        raise ValueError("the gap is infinite in the whole box, which holds a pole or overflows")
    figure = figure or _new_figure(len(gaps))
    panels = figure.subplots(1, len(gaps), squeeze=False, sharey=True)[0]
    for panel, (method, own) in zip(panels, gaps.items(), strict=True):
        mesh = panel.pcolormesh(*axes, own, vmin=0, vmax=np.nanmax(list(gaps.values())))
        panel.set(title=f"{method}: mean gap {own.mean():.3g}", **_labels(free))
        panel.label_outer()
    figure.colorbar(mesh, ax=panels, label="over − under")
    return figure


def boxes(
    result: "MinimizeResult",
    names: Sequence[str] | None = None,
    *,
    figure: "FigureBase | None" = None,
) -> "Figure | FigureBase":
    """Draw the boxes of `minimize(..., within=...)` for each pair of variables, and the best point.

    `names` chooses among `result.names`. `figure` and the result are as for `relaxations`.
    """
    if result.boxes is None or result.x is None:
        raise ValueError(
            "there is nothing to draw: minimize needs within=..., and a feasible point"
        )
    if unknown := [name for name in names or () if name not in result.names]:
        raise ValueError(f"there is no variable {unknown[0]!r}: choose from {result.names}")
    chosen = [*map(result.names.index, names or result.names)]
    point = np.concatenate([np.ravel(x) for x in jax.tree.leaves(result.x)])
    count = max(len(chosen) - 1, 1)
    figure = figure or _new_figure(max(count / 1.9, 1), max(count / 1.9, 1))
    from matplotlib.collections import PolyCollection

    panels = figure.subplots(count, count, squeeze=False, sharex="col", sharey="row")
    for (row, column), panel in np.ndenumerate(panels):
        if column > row:
            panel.remove()
            continue
        across, up = chosen[column], chosen[row + 1] if len(chosen) > 1 else None
        x = result.boxes[:, across, [0, 1, 1, 0]]
        y = 0 * x + [-1, -1, 1, 1] if up is None else result.boxes[:, up, [0, 0, 1, 1]]
        panel.add_collection(
            PolyCollection([*np.stack([x, y], -1)], color="tab:blue", alpha=0.3, lw=0.5)
        )
        panel.plot(point[across], 0 if up is None else point[up], "+", color="black")
        panel.set(xlabel=result.names[across], ylabel="" if up is None else result.names[up])
        panel.yaxis.set_visible(up is not None)
        panel.locator_params(nbins=4)
        panel.label_outer()
    return figure


def _sampled(
    f: Callable[..., Any],
    lower: ArrayLike,
    upper: ArrayLike,
    args: tuple,
    methods: Sequence[Method],
) -> tuple[list[int], list[Float[np.ndarray, "*grid"]], Float[np.ndarray, "*grid"], dict]:
    """The free variables, their grid, f on it, and each method's sides, with NaN for infinity."""
    low, high = np.broadcast_arrays(*(np.array(end, float, ndmin=1) for end in (lower, upper)))
    free = np.flatnonzero(low != high).tolist()
    if low.ndim != 1 or len(free) not in RESOLUTION or not np.isfinite([low, high]).all():
        raise ValueError(f"a plot needs one finite box with 1 or 2 free variables, not {len(free)}")
    if not methods:
        raise ValueError("a plot needs at least one method")
    axes = np.meshgrid(*(np.linspace(low[i], high[i], RESOLUTION[len(free)]) for i in free))
    x = np.tile(low, (axes[0].size, 1))
    x[:, free] = np.transpose([axis.ravel() for axis in axes])
    values = jax.vmap(lambda x: f(x, *args))(jax.numpy.asarray(x))
    if values.size != len(x):
        raise ValueError(f"f has shape {values.shape[1:]}, and a plot needs one number")

    def on_grid(y: ArrayLike) -> np.ndarray:
        return np.where(np.isfinite(y), y, np.nan).reshape(axes[0].shape)

    chosen: Any = [methods] if isinstance(methods, str) else methods
    sides = {each: [*map(on_grid, relax(f, each)(x, low, high, *args)[:2])] for each in chosen}
    return free, list(axes), on_grid(values), sides


def _labels(free: Sequence[int]) -> dict[str, str]:
    return {"xlabel": f"x[{free[0]}]", "ylabel": f"x[{free[1]}]"}


def _new_figure(panels: float, rows: float = 1) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jaxcut.plot needs matplotlib: pip install 'jaxcut[plot]'") from None
    return pyplot.figure(figsize=(4.5 * panels, 4 * rows), layout="constrained")
