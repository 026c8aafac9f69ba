"""Saved fits: an ArviZ netCDF file, with one more group that describes the model.

The model is stored as data alone: JSON and arrays. See docs/files.md for the format.
"""

import json
import os
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.output.atomic import require_free, write_bytes
from ..data.output.checksums import append_checksum
from ..data.output.netcdf import in_memory
from ..errors import DataWarning, InputError, warn
from ..problem.problem import Problem
from ..problem.raster import Raster
from ..problem.specification import ModelParts, Specification, lay_out
from ..regression.intent import misread_response
from ..solvers.scatter import WindowStatistics
from ..spectra import Spectrum
from ..spectra.serial import decode, encode
from .integrity import read_verified

FORMAT = 2
GROUP = "cepstral_bayes"
_STRIPS = ("top", "bottom", "left", "right")


def save(
    specification: Specification,
    table: pd.DataFrame,
    problem: Problem,
    idata: xr.DataTree,
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file's name, such as {path / 'fit.nc'}.")
    require_free(path, overwrite)
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it first.")
    arrays = dict[str, Any]()
    columns = []
    for position, (name, values) in enumerate(table.items()):
        array, description = _encode_column(values)
        arrays[f"column_{position}"] = ("record", array)
        columns.append({"name": name, **description})
    if problem.raster is not None:
        statistics = problem.raster.statistics
        origin = problem.raster.origin
        named = {"cross": statistics.cross, "origin": origin, "shape": np.array(statistics.shape)}
        for name, array in (named | dict(zip(_STRIPS, statistics.frame, strict=True))).items():
            arrays[f"raster_{name}"] = ([f"raster_{name}_{i}" for i in range(array.ndim)], array)
    for i, matrix in enumerate(problem.relationship.values()):
        arrays[f"relationship_{i}"] = (
            [f"relationship_{i}_{axis}" for axis in (0, 1)],
            matrix.to_numpy(),
        )
    kept = ("crs", "descending", "coordinates", "transform")
    arguments = asdict(specification)
    if specification.weights is None:
        del arguments["weights"]  # so that a release without weights can open the file
    within = problem.scales.within_variance
    model = {
        "specification": arguments,
        "spectrum": encode(problem.given_spectrum),
        "priors": [[name, encode(prior)] for name, prior in problem.priors.items()],
        "columns": columns,
        "relationship": [[name, list(k.index)] for name, k in problem.relationship.items()],
        "within_variance": None if np.isinf(within) else within,
        "table_attrs": {key: table.attrs[key] for key in kept if key in table.attrs},
    }
    tree = idata.copy()
    attrs = {"format": FORMAT, "model": json.dumps(model, default=_plain), "checksum": "sha256"}
    tree[GROUP] = xr.Dataset(arrays, attrs=attrs)
    content = in_memory(tree)
    append_checksum(content)
    write_bytes(path, content.getvalue(), overwrite)


def _plain(value: object) -> object:
    """A value that JSON can write, in place of one that it cannot."""
    return value.item() if isinstance(value, np.generic) else str(value)


def _encode_column(values: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    """A column as a numeric array, and the description that `_decode_column` needs.

    Numbers stay as they are. Anything else becomes codes into a list of levels.
    """
    if values.dtype.kind == "b":  # as a group's levels, these are False and True
        return values.to_numpy(float, na_value=np.nan), {"dtype": str(values.dtype)}
    if pd.api.types.is_numeric_dtype(values):
        whole = values.dtype.kind in "iu" and not values.isna().any()
        return values.to_numpy("int64") if whole else values.to_numpy(float, na_value=np.nan), {}
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy("int32"), {
            "levels": values.cat.categories.tolist(),
            "categorical": True,
            "ordered": bool(values.cat.ordered),
        }
    codes, levels = pd.factorize(values)
    if values.dtype.kind in "mM":
        return codes.astype("int32"), {"levels": list(map(str, levels)), "dtype": str(values.dtype)}
    return codes.astype("int32"), {"levels": levels.tolist()}


def _decode_column(
    array: np.ndarray, description: dict[str, Any]
) -> np.ndarray | pd.Series | pd.Categorical:
    if "levels" not in description:
        return pd.Series(array).astype(description["dtype"]) if "dtype" in description else array
    if description.get("categorical"):
        # Older files do not record whether the levels are ordered. An order harms no factor, and a
        # comparison in the formula may need one.
        ordered = description.get("ordered", True)
        return pd.Categorical.from_codes(array, description["levels"], ordered=ordered)
    values = np.array([*description["levels"], None], dtype=object)[array]
    return pd.Series(values).astype(description["dtype"]) if "dtype" in description else values


def _with_saved_scale(parts: ModelParts, within_variance: float | None) -> ModelParts:
    """Restore the variance within groups, so that the default priors are those of the draws.

    A file without that entry was fitted with priors that did not use it.
    """
    scales = replace(parts.problem.scales, within_variance=within_variance or np.inf)
    return parts._replace(problem=replace(parts.problem, scales=scales))


def load(path: str | os.PathLike[str], spectrum: Spectrum | None) -> tuple[ModelParts, xr.DataTree]:
    """Rebuild the model's parts from a saved fit, and return them with its draws.

    A given `spectrum` is used in place of the stored one.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path of a fit saved by model.save().")
    tree, verified = read_verified(path)
    if GROUP not in tree.children:
        raise InputError(
            f"{path} holds no model: it was not written by model.save(). Open it with "
            "arviz.from_netcdf."
        )
    stored = tree[GROUP].to_dataset()
    version = stored.attrs.get("format")
    if isinstance(version, int | np.integer) and version > FORMAT:
        raise InputError(
            f"{path} has format {version}, newer than this release's {FORMAT}. Upgrade "
            "cepstral-bayes."
        )
    idata = tree.drop_nodes(GROUP)
    try:
        model = json.loads(stored.attrs["model"])
        specification = Specification(**{"format_1": bool(version == 1), **model["specification"]})
        columns = [(c, stored[f"column_{i}"].values) for i, c in enumerate(model["columns"])]
        table = pd.DataFrame({c["name"]: _decode_column(values, c) for c, values in columns})
        table.attrs = model["table_attrs"]
        raster = None
        if "raster_cross" in stored:
            rows, cols = stored["raster_shape"].values.tolist()
            frame = tuple(stored[f"raster_{name}"].values for name in _STRIPS)
            raster = Raster(
                WindowStatistics((rows, cols), stored["raster_cross"].values, frame),
                stored["raster_origin"].values,
            )
        priors = {name: decode(prior) for name, prior in model["priors"]}
        relationship = {
            name: pd.DataFrame(stored[f"relationship_{i}"].values, labels, labels)
            for i, (name, labels) in enumerate(model.get("relationship", ()))
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # given when the model was first built
            used = spectrum or decode(model["spectrum"])
            parts = lay_out(specification, table, used, priors, relationship, lambda _: raster)
        parts = _with_saved_scale(parts, model.get("within_variance"))
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The model stored in {path} is damaged ({error!r}). Restore it from a copy."
        ) from None
    if "checksum" in stored.attrs and not verified:
        warn(
            f"{path} has lost its checksum, as happens when another program rewrites a fit, so it "
            "cannot be checked for damage. If the change was meant, save the fit again with "
            "model.save().",
            DataWarning,
        )
    if fitted := misread_response(specification.formula):
        warn(
            f"{path} is a fit of plain {fitted}, although its formula is "
            f"{specification.formula!r}: the release that made it did not do a response's "
            f"arithmetic. Its means and predictions are of {fitted}. Fit the formula again.",
            DataWarning,
        )
    if spectrum is None:
        # The model and the draws were saved together, so they match even if this release computes
        # fingerprints differently.
        for holder in (idata, *idata.children.values()):
            if "model_fingerprint" in holder.attrs:
                holder.attrs["model_fingerprint"] = parts.problem.fingerprint
    return parts, idata
