"""Maps of data, predictions and cell-wise diagnostics."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..data.names import EAST_NAMES, NORTH_NAMES, plain
from ..errors import InputError
from ..model import FieldModel, describe
from ..seeds import RandomSeed

SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"
GAP = "0.75"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"

# What a plot of several panels takes as `ax`.
type AxesLike = Axes | Sequence[Axes] | np.ndarray


def panels(
    ax: AxesLike | None,
    count: int,
    columns: int | None = None,
    size: tuple[float, float] = (4.2, 3.4),
) -> np.ndarray:
    """`count` axes as a flat array: the caller's, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) < count:
            raise InputError(f"This plot needs {count} axes; ax has {len(axes)}.")
        return axes[:count]
    columns = min(columns or count, count)
    rows = -(-count // columns)
    inches = size[0] * columns, size[1] * rows
    _, axes = plt.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)
    for spare in axes.flat[count:]:
        spare.remove()
    return axes.ravel()[:count]


def literal(text: object) -> str:
    """Escape dollar signs, so that Matplotlib does not read a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def one_site[T: (xr.Dataset, xr.DataArray)](values: T, site: str | None) -> T:
    """Select a site, by default the first, and trim rows and columns that only others have."""
    if "site" not in values.dims:
        return values
    names = values["site"].values.tolist()
    if site is not None and str(site) not in names:
        raise InputError(f"There is no site {site!r}; the sites are {names}.")
    values = values.sel(site=names[0] if site is None else str(site))
    for dim in {"row", "col"} & set(values.dims):
        known = (
            values.notnull()
            if isinstance(values, xr.DataArray)
            else values[[n for n in values if dim in values[n].dims]].notnull().to_dataarray()
        )
        used = np.flatnonzero(known.any([d for d in known.dims if d != dim]))
        values = values.isel({dim: slice(used[0], used[-1] + 1)}) if len(used) else values
    return values


def _one_map(values: xr.Dataset, site: str | None) -> xr.Dataset:
    """One site's or replicate's maps over "row" and "col", whatever the field calls its axes."""
    *leading, down, across = next(iter(values.values())).dims
    if (down, across) != ("row", "col"):
        axes = {down: "row", across: "col"}
        labels = {
            d: (axis, values[d].values) for d, axis in axes.items() if d not in ("row", "col")
        }
        values = values.rename({down: "row", across: "col"}).assign_coords(labels)
    if leading and leading != ["site"]:
        names = [
            ":".join(map(str, place)) for place in product(*(values[d].values for d in leading))
        ]
        values = values.stack(replicate_=leading, create_index=False).drop_vars(leading)
        values = values.rename(replicate_="site").assign_coords(site=names)
    return one_site(values, site)


class _MapAxis(NamedTuple):
    """One axis of a map: its name, its cells' coordinates, and its two outer edges."""

    name: str
    labels: np.ndarray
    edges: tuple[float, float]


def _axis(values: xr.DataArray, dim: str) -> _MapAxis:
    """Describe the axis `dim`, in map coordinates if the values have any."""
    name = next((str(n) for n, c in values.coords.items() if c.dims == (dim,) and n != dim), dim)
    labels = values[name].values
    if labels.dtype.kind not in "fiu":
        labels = np.arange(len(labels))
    half = (labels[-1] - labels[0]) / (len(labels) - 1) / 2 if len(labels) > 1 else 0.5
    return _MapAxis(name, labels, (labels[0] - half, labels[-1] + half))


def draw_map(
    values: xr.DataArray,
    ax: Axes,
    title: str,
    *,
    centred: bool = False,
    bar: bool = True,
    **options: Any,
) -> Axes:
    """Draw a grid as an image. With `centred`, the colours diverge from 0.

    The first row is at the top, unless a map coordinate says where north is.
    """
    values = values.transpose("row", "col")
    (row_name, rows, down), (col_name, cols, across) = (
        _axis(values, dim) for dim in ("row", "col")
    )
    if centred:
        limit = float(np.abs(values.fillna(0)).max()) or 1.0
        options = {"vmin": -limit, "vmax": limit, **options}
    colours = plt.get_cmap(DIVERGING if centred else SEQUENTIAL).with_extremes(bad=GAP)
    squarish = 0.3 < abs((down[1] - down[0]) / (across[1] - across[0])) < 3.3
    place: dict[str, Any] = {
        "extent": (*across, down[1], down[0]),
        "aspect": "equal" if squarish else "auto",
    }
    image = ax.imshow(values.values, cmap=colours, interpolation="nearest", **place, **options)
    if plain(row_name) in NORTH_NAMES:
        ax.set_ylim(min(down), max(down))
    if plain(col_name) in EAST_NAMES:
        ax.set_xlim(min(across), max(across))
    for axis, labels in [(ax.xaxis, cols), (ax.yaxis, rows)]:
        axis.set_major_locator(MaxNLocator(5, integer=labels.dtype.kind == "i", min_n_ticks=1))
    ax.set(xlabel=literal(col_name), ylabel=literal(row_name), title=literal(title))
    if bar:
        ax.figure.colorbar(image, ax=ax, shrink=0.85)
    return ax


def field(
    data: Any, *, var_name: str | None = None, site: str | None = None, ax: Axes | None = None
) -> Axes:
    """A model's response, or any grid, with gaps in grey."""
    title = getattr(data, "name", None) or "value"
    if isinstance(data, FieldModel | pm.Model):
        fitted = describe(data, var_name)
        title = fitted.name
        data = fitted.by_site([g.labelled(y=g.response)["y"] for g in fitted.grids])
    elif not {"row", "col"} <= set(getattr(data, "dims", ())):
        if np.ndim(data) != 2:
            raise InputError(f"Expected a FieldModel or a 2-D grid; got shape {np.shape(data)}.")
        dims = getattr(data, "dims", ())
        labels = {n: (axis, data[n].values) for n, axis in zip(dims, ("row", "col"), strict=False)}
        data = xr.DataArray(np.asarray(data, dtype=float), labels, ("row", "col"))
    return draw_map(one_site(data, site), panels(ax, 1)[0], str(title))


def prediction(
    predicted: xr.Dataset, *, site: str | None = None, ax: AxesLike | None = None
) -> np.ndarray:
    """The data, the predicted mean and its sd, from `predict`: three axes."""
    predicted = _one_map(predicted, site)
    axes = panels(ax, 3)
    limits: dict[str, Any] = {
        "vmin": float(predicted["mean"].min()),
        "vmax": float(predicted["mean"].max()),
    }
    of_data, of_mean, of_sd = axes
    draw_map(predicted["observed"], of_data, "Data", **limits)
    draw_map(predicted["mean"], of_mean, "Predicted mean", **limits)
    largest = float(predicted["sd"].max()) or 1.0
    draw_map(predicted["sd"], of_sd, "Predictive sd", vmin=0, vmax=largest)
    return axes


def decomposition(
    predicted: xr.Dataset, *, site: str | None = None, ax: AxesLike | None = None
) -> np.ndarray:
    """The data, and their trend, signal and noise (for counts, expected value): four axes."""
    predicted = _one_map(predicted, site)
    axes = panels(ax, 4, 2)
    of_data, of_trend, of_signal, of_rest = axes
    draw_map(predicted["observed"], of_data, "Data")
    draw_map(predicted["trend"], of_trend, "Regression mean")
    draw_map(predicted["signal"], of_signal, "Spatial signal", centred=True)
    if "noise" in predicted and not predicted["noise"].any():
        of_rest.set_axis_off()
        of_rest.text(0.5, 0.5, "The spectrum has no nugget,\nso there is no noise.", ha="center")
    elif "noise" in predicted:
        noise = predicted["noise"].where(predicted["observed"].notnull())
        draw_map(noise, of_rest, "Noise", centred=True)
    else:
        draw_map(predicted["expected"], of_rest, "Expected response")
    return axes


def influence(cells: xr.Dataset, *, site: str | None = None, ax: Axes | None = None) -> Axes:
    """Each cell's Pareto k, from `checks.loo_cells`. Those too high to trust are ringed."""
    k = _one_map(cells, site)["pareto_k"]
    axes = draw_map(k, panels(ax, 1)[0], "Influence (Pareto k)")
    rows, cols = np.nonzero(k.values > cells.attrs.get("good_k", 0.7))
    x = _axis(k, "col").labels[cols]
    y = _axis(k, "row").labels[rows]
    axes.scatter(x, y, s=80, facecolors="none", edgecolors=ORANGE, linewidths=2)
    return axes


def lineup(
    check: xr.DataTree,
    count: int = 9,
    *,
    reveal: bool = False,
    random_seed: RandomSeed = 0,
    site: str | None = None,
    ax: AxesLike | None = None,
) -> np.ndarray:
    """The real map among a predictive check's replicates. If you can spot it, the model misfits."""
    fields = one_site(check["fields"].to_dataset(), site)
    maps = list(fields["replicated_fields"].transpose("field", ...)[: count - 1])
    place = int(np.random.default_rng(random_seed).integers(len(maps) + 1))
    maps.insert(place, fields["observed"])
    low, high = np.nanquantile([m.values for m in maps], [0.002, 0.998])
    # A prior's fields differ so much in scale that shared colours would show only the wildest.
    apart = check.attrs["kind"] == "prior"
    colours: dict[str, Any] = {} if apart else {"bar": False, "vmin": low, "vmax": high}
    axes = panels(ax, len(maps), 3, (3.0, 2.6))
    for i, (values, panel) in enumerate(zip(maps, axes, strict=True)):
        title = f"{i + 1} (data)" if reveal and i == place else str(i + 1)
        draw_map(values, panel, title, **colours)
        if panel.get_subplotspec() is not None:
            panel.label_outer()
    if not apart:
        axes[0].figure.colorbar(axes[0].images[0], ax=list(axes), shrink=0.6)
    return axes
