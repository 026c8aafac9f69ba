"""A fill as a Dataset that can stand in for its input."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.output.writing import Layout
from ...data.rasters.files import open_stack
from ...data.rasters.packing import VALID_LIMITS
from ...data.rasters.placement import Axes
from ...data.rasters.projections import mapping_of, with_mapping
from ...data.reading import kind_of
from ...errors import ConvergenceWarning, warn
from .inputs import FILE_ATTRS
from .readings import INPUT_ATTRS

# What a fill records of itself, in the order that it is told.
FILL_ATTRS = (
    *INPUT_ATTRS,
    *("solver", "spectrum", "held_out_coverage", "sd_widening", "sd_error", "solver_error"),
    *("wrap_correlation", "r_hat", "tiles", "overlap", "seam_error", "sampled_tiles"),
    "random_seed",
)
# Attributes that a fill outdates, or that name variables which it leaves behind.
_STALE = ("no_data", "actual_range", "coordinates", "ancillary_variables", "cell_measures")
_ENVI_HEADER = (
    *("bands", "lines", "samples", "data_type", "byte_order", "interleave", "header_offset"),
    *("file_type", "map_info", "coordinate_system_string", "data_ignore_value"),
)
_LARGEST_R_HAT = 2.0
_LARGEST_SOLVER_ERROR = 0.1
_STALE_PREFIXES = ("STATISTICS_", "NETCDF_", "_")
_OF_A_BAND = ("units", "long_name", "standard_name")


def _still_true(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """The input's attributes that are still true of its fill."""
    header = _ENVI_HEADER if "byte_order" in attrs else ()
    return {
        key: value
        for key, value in attrs.items()
        if key not in (*_STALE, *header, *FILL_ATTRS) and not str(key).startswith(_STALE_PREFIXES)
    }


def _mean_attrs(like: xr.DataArray, keeps_limits: bool) -> dict[Any, Any]:
    attrs = _still_true(like.attrs)
    if like.name not in (None, "value", "band_data", "mean"):
        attrs.setdefault("long_name", str(like.name))
    if keeps_limits and (limits := like.encoding.get(VALID_LIMITS)):
        ends = {"valid_min": float(np.min(limits[0])), "valid_max": float(np.max(limits[1]))}
        attrs |= {key: end for key, end in ends.items() if np.isfinite(end)}
    return attrs


def _sd_attrs(of_mean: dict[Any, Any]) -> dict[Any, Any]:
    attrs = {key: of_mean[key] for key in _OF_A_BAND if key in of_mean}
    if "standard_name" in attrs:
        attrs["standard_name"] = f"{attrs['standard_name']} standard_error"
    if isinstance(names := attrs.get("long_name"), tuple):
        attrs["long_name"] = tuple(name and f"{name} sd" for name in names)
    elif names:
        attrs["long_name"] = f"{names} sd"
    return attrs


def labelled(
    values: Any, like: xr.DataArray, axes: Axes, attrs: dict[str, Any], keeps_limits: bool
) -> xr.Dataset:
    """The result as a Dataset like the input, from values of shape (2, layer, rows, cols).

    The first axis holds the mean and the sd. `keeps_limits` says that the input's valid range still
    holds.
    """
    dims = [*(dim for dim in like.dims if dim not in axes), *axes]
    result = xr.Dataset(coords=like.coords)
    of_mean = _mean_attrs(like, keeps_limits)
    for name, part, part_attrs in zip(
        ("mean", "sd"), values, (of_mean, _sd_attrs(of_mean)), strict=True
    ):
        part = part.reshape([like.sizes[dim] for dim in dims])
        result[name] = xr.Variable(dims, part, part_attrs).transpose(*like.dims)
    result.attrs = _still_true(like.encoding.get(FILE_ATTRS, {})) | attrs
    return with_mapping(result, mapping_of(like))


def read_back(path: Path, layout: Layout, axes: Axes, layers: int) -> Any:
    """Read a written fill lazily, with its lines in the image's own order again.

    The shape is (2, layer, rows, cols), and the first axis holds the mean and the sd.
    """
    written = open_stack(path, kind_of(path)).chunk("auto")
    values = (
        written["value"].data
        if "value" in written
        else np.stack([written[n].data for n in ("mean", "sd")])
    )
    values = values.reshape(2, layers, *values.shape[-2:])
    in_file = xr.Variable(("_part", "_layer", *layout.places), values)
    return in_file.isel(layout.places).transpose(..., *axes).data


def warn_unless_settled(attrs: dict[str, Any]) -> None:
    r_hat = attrs.get("r_hat", 1.0)
    solver_error = attrs.get("solver_error", 0.0)
    if not (r_hat <= _LARGEST_R_HAT and solver_error <= _LARGEST_SOLVER_ERROR):
        warn(
            f"The fill has not converged (r_hat {r_hat:.3g}, solver_error {solver_error:.2g}), so "
            "its sds may be wrong. That happens with very few observed cells, or with no noise at "
            "all: add other dates, or coarsen the raster.",
            ConvergenceWarning,
        )


def worst(notes: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge the layers' `attrs`, keeping the worst of each number and all distinct texts."""
    table = pd.DataFrame(notes)
    attrs = dict[str, Any]()
    for name in (name for name in FILL_ATTRS if name in table):
        column = table[name].dropna()
        if column.dtype.kind not in "fi":
            attrs[name] = " | ".join(column.unique())
        else:
            values = column.tolist()
            attrs[name] = min(values) if name == "held_out_coverage" else max(values)
    return attrs
