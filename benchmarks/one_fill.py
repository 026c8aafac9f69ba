"""Held-out scores of one way to fill, by whichever release is importable: one_fill.py WORK METHOD

It prints them as JSON. `rasters.py` runs it, and says what each work is.
"""

import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate, ndimage, stats

import cepstral_bayes as cb

DATA = Path(os.environ.get("CEPSTRAL_BAYES_DATA", "."))
DATE = "2019-09-03"
LOST_MONTHS = (7, 14, 22, 30, 39, 46)
Z_95 = stats.norm.ppf(0.975)


def scored(fill: Callable[[], Any], truth: np.ndarray, held: np.ndarray) -> dict[str, Any]:
    """A method that gives no sd has its MAE for a CRPS."""
    began = sum(os.times()[:4])
    filled = fill()
    cpu, error = sum(os.times()[:4]) - began, (truth - np.asarray(filled["mean"]))[held]
    scores = {"CPU s": cpu, "MAE": np.abs(error).mean(), "RMSE": np.sqrt(np.mean(error**2))}
    if "sd" not in filled:
        return scores | {"CRPS": scores["MAE"]}
    sd = np.asarray(filled["sd"])[held]
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    scores |= {"CRPS": crps.mean(), "coverage": np.mean(np.abs(z) < Z_95)}
    if truth.ndim == 2:
        third = thirds(np.where(held, np.nan, truth), held)
        scores["thirds"] = [
            [np.sum(abs(z[third == k]) < Z_95), np.sum(third == k)] for k in range(3)
        ]
    return scores


def thirds(image: np.ndarray, held: np.ndarray) -> np.ndarray:
    """0 for the smoothest third of the gaps, by the squared steps between observed cells nearby."""
    steps = np.array([np.diff(image, axis=axis, prepend=np.nan) for axis in (0, 1)])
    parts = np.nansum(steps**2, axis=0), np.isfinite(steps).sum(axis=0, dtype=float)
    squares, counts = (ndimage.gaussian_filter(part, 6)[held] for part in parts)
    roughness = squares / (counts + 1e-12)
    return np.digitize(roughness, np.quantile(roughness, [1 / 3, 2 / 3]))


def gdal(image: np.ndarray) -> dict[str, np.ndarray]:
    from rasterio.fill import fillnodata

    return {"mean": fillnodata(image.copy(), np.isfinite(image), max(image.shape))}


def linear(image: np.ndarray) -> dict[str, np.ndarray]:
    """Over triangles; outside them, the nearest cell."""
    seen, gaps, mean = np.isfinite(image), np.isnan(image), image.copy()
    inside, nearest = (
        interpolate.griddata(np.argwhere(seen), image[seen], np.argwhere(gaps), method)
        for method in ("linear", "nearest")
    )
    mean[gaps] = np.where(np.isnan(inside), nearest, inside)
    return {"mean": mean}


def gpboost(image: np.ndarray) -> dict[str, np.ndarray]:
    """Exponential covariance and a plane; Vecchia with 20 neighbours, and 100 to predict."""
    import gpboost

    seen, gaps = np.argwhere(np.isfinite(image)) / 100, np.argwhere(np.isnan(image)) / 100
    model = gpboost.GPModel(
        gp_coords=seen, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    model.fit(y=image[np.isfinite(image)], X=np.c_[np.ones(len(seen)), seen])
    model.set_prediction_data(num_neighbors_pred=100)
    found = model.predict(
        gp_coords_pred=gaps, X_pred=np.c_[np.ones(len(gaps)), gaps], predict_var=True
    )
    mean, sd = image.copy(), np.zeros(image.shape)
    mean[np.isnan(image)], sd[np.isnan(image)] = found["mu"], np.sqrt(found["var"])
    return {"mean": mean, "sd": sd}


def ours(data: Any, **options: Any) -> xr.Dataset:
    return cb.fill(data, random_seed=int(os.environ.get("SEED", 1)), **options)


METHODS = {"cb.fill": ours, "GDAL": gdal, "linear": linear, "GPBoost": gpboost}


def held_out_images() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    stored = np.load(DATA / "images.npz")
    for name in (name for name in stored if f"{name}_hidden" in stored):
        yield name, stored[name].astype(float), stored[f"{name}_hidden"] & np.isfinite(stored[name])
    image = np.load(DATA / "satellite_train.npy").astype(float)
    for axis, name in enumerate(["satellite, down", "satellite, across"]):
        yield name, image, np.isnan(np.flip(image, axis)) & np.isfinite(image)


def images(method: str) -> dict[str, Any]:
    found = {}
    for name, truth, held in held_out_images():
        given = np.where(held, np.nan, truth)
        found[name] = scored(lambda given=given: METHODS[method](given), truth, held)
    return found


def madrid(method: str, cloudier: bool = False) -> dict[str, Any]:
    data, found = xr.load_dataset(DATA / "madrid_lst.nc"), {}
    stack, truth = data["lst"], data["lst"].sel(time=DATE)
    if cloudier:  # smooth random clouds bring the gaps to half of all cells
        sky = ndimage.gaussian_filter(
            np.random.default_rng(1).normal(size=stack.shape), (0, 10, 10)
        )
        sky[[5, 20]] = -np.inf
        stack = stack.where(sky > np.quantile(np.where(stack.isnull(), -np.inf, sky), 0.5))
    for hidden in data["hidden"] > 0:
        date = truth.where(~hidden).drop_vars("time")
        given = stack.where(stack["time"] != truth["time"].values, date)

        def fill(given: Any = given, date: Any = date) -> Any:
            if method == "cb.fill":
                return ours(given, layer="time", at=DATE)
            return METHODS[method](date.values)

        held = (hidden & truth.notnull()).values
        found[f"{float(hidden.mean()):.0%}"] = scored(fill, truth.values, held)
    return found


def months(method: str) -> dict[str, Any]:
    stack, found = xr.load_dataset(DATA / "pacific_sst.nc")["sst"], {}
    for count in (1, 3):
        rows = []
        for first in LOST_MONTHS:
            truth = stack[first : first + count]
            given = stack.where(~stack["time"].isin(truth["time"]))

            def fill(given: Any = given, dates: Any = truth["time"].values) -> Any:
                if method == "linear":
                    return {"mean": given.interpolate_na("time").sel(time=dates)}
                return ours(given, layer="time", at=list(dates))

            rows.append(scored(fill, truth.values, truth.notnull().values))
        found[f"{count} in a row"] = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
    return found


WORKS: dict[str, Callable[[str], dict[str, Any]]] = {
    "images": images,
    "madrid": madrid,
    "cloudier": lambda method: madrid(method, cloudier=True),
    "months": months,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the tables show the errors
    print(json.dumps({"cases": WORKS[sys.argv[1]](sys.argv[2])}, default=lambda v: v.tolist()))
