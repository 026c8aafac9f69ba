"""A picture of a fill: the input, the mean and the sd, for the layers with most gaps."""

import io
from typing import Any

import numpy as np
import xarray as xr

from .inputs import axes_of

_MOST_LAYERS = 4
_MOST_LINES = 1000  # a larger image is thinned
_GAP = "0.75"  # the grey in which gaps are drawn


def _north_up(fill: xr.Dataset, rows: str, cols: str) -> xr.Dataset:
    fill = fill.transpose(..., rows, cols)
    on_map = rows in fill.coords and fill[rows].dtype.kind in "fiu" and rows != "row"
    return fill.sortby(rows, ascending=False) if on_map else fill


def _one_layer(fill: xr.Dataset, layer: str, place: int) -> xr.Dataset:
    chosen = fill.isel({layer: place})
    units = fill["mean"].attrs.get("units")
    if isinstance(units, tuple):
        return chosen.assign(mean=chosen["mean"].assign_attrs(units=units[place]))
    return chosen


def _draw(axes: Any, fill: xr.Dataset, title: str) -> None:
    mean, sd = (fill[name].values.reshape(fill[name].shape[-2:]) for name in ("mean", "sd"))
    low, high = np.nanpercentile(mean, [1, 99]) if np.isfinite(mean).any() else (0, 1)
    widest = np.percentile(sd[sd > 0], 99) if (sd > 0).any() else 1
    panels = [
        (f"observed{title}", np.where(sd == 0, mean, np.nan), "viridis", low, high),
        ("filled", mean, "viridis", low, high),
        ("sd", sd, "magma", 0, widest),
    ]
    units = fill["mean"].attrs.get("units")
    for ax, (name, values, colours, bottom, top) in zip(axes, panels, strict=True):
        image = ax.imshow(values, colours, vmin=bottom, vmax=top, interpolation="nearest")
        ax.set(xticks=[], yticks=[], facecolor=_GAP)
        ax.set_title(name, parse_math=False)
        if ax is not axes[0]:
            bar = ax.figure.colorbar(image, ax=ax, shrink=0.8)
            bar.set_label(units if isinstance(units, str) else "", parse_math=False)
    if not 1 / 6 < mean.shape[0] / mean.shape[1] < 3:
        for ax in axes:
            ax.set_aspect("auto")


def picture(fill: xr.Dataset, layer: str | None, kind: str) -> bytes:
    """The picture as the content of a file of this kind, such as "png"."""
    from matplotlib.figure import Figure

    layer = layer or ("time" if fill["mean"].ndim > 2 else None)
    layer = layer if layer in fill.dims else None
    rows, cols = axes_of(fill["mean"], layer)
    step = 1 + max(fill.sizes[rows], fill.sizes[cols]) // _MOST_LINES
    fill = _north_up(fill.thin({rows: step, cols: step}), rows, cols)
    layers = {"": fill}
    if layer:
        gaps = (fill["sd"] > 0).sum([dim for dim in fill["sd"].dims if dim != layer]).values
        chosen = np.sort(np.argsort(-gaps, kind="stable")[:_MOST_LAYERS])
        labels = [str(label).partition("T00:00:00")[0] for label in fill[layer].values[chosen]]
        if isinstance(names := fill["mean"].attrs.get("long_name"), tuple):
            labels = [f"{label} {names[i] or ''}" for label, i in zip(labels, chosen, strict=True)]
        layers = {
            f", {name}": _one_layer(fill, layer, i) for name, i in zip(labels, chosen, strict=True)
        }
    height = 0.5 + np.clip(3.5 * fill.sizes[rows] / fill.sizes[cols], 1.2, 5)
    figure = Figure((13, height * len(layers)), layout="constrained")
    grid = figure.subplots(len(layers), 3, squeeze=False)
    for axes, (title, maps) in zip(grid, layers.items(), strict=True):
        _draw(axes, maps, title)
    file = io.BytesIO()
    figure.savefig(file, format=kind, dpi=100)
    return file.getvalue()
