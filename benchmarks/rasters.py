"""Filling rasters: python benchmarks/rasters.py [clouds] [spectra] [stack] [cloudier] [scenes]

CEPSTRAL_BAYES_DATA names a folder with satellite_train.npy and madrid_lst.nc. `clouds` needs
GPBoost: pip install gpboost.
"""

import os
import resource
import runpy
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from common import ROOT, machine, print_table, remembered
from processes import whole_process
from scipy import fft, ndimage, stats

import cepstral_bayes as cb

DATA = Path(os.environ.get("CEPSTRAL_BAYES_DATA", "."))
DATE = "2019-09-03"
SPECTRA = [
    cb.Matern(),
    cb.Matern() * cb.Cepstral(3),
    cb.Matern() * cb.Cepstral(5),
    cb.Matern() * cb.Cepstral(3) + cb.Matern(),
]


def scored(fill: Callable[[], Any], truth: np.ndarray, held: np.ndarray) -> dict[str, float]:
    began = sum(os.times()[:4])
    filled = fill()
    cpu = sum(os.times()[:4]) - began
    error, sd = (truth - np.asarray(filled["mean"]))[held], np.asarray(filled["sd"])[held]
    z, end = error / sd, stats.norm.ppf(0.975)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    scores = {
        "MAE": np.abs(error).mean(),
        "RMSE": np.sqrt(np.mean(error**2)),
        "CRPS": crps.mean(),
        "interval score": np.mean(sd * (2 * end + 40 * np.maximum(np.abs(z) - end, 0))),
        "coverage": np.mean(np.abs(z) < end),
    }
    return {name: float(value) for name, value in scores.items()} | {"CPU s": cpu}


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


def clouds(name: str, fill: Callable[[np.ndarray], Any], axis: int = 0) -> dict[str, Any]:
    """Hold out the observed cells under the image's own clouds, mirrored along an axis."""
    image = np.load(DATA / "satellite_train.npy").astype(float)
    held = np.isnan(np.flip(image, axis)) & np.isfinite(image)
    found = remembered(
        f"clouds {name} {axis}",
        lambda: scored(lambda: fill(np.where(held, np.nan, image)), image, held),
    )
    return {"": name, "cells": int(held.sum()), **found}


def madrid(case: int, stack: xr.DataArray, alone: bool = False) -> dict[str, float]:
    data = xr.load_dataset(DATA / "madrid_lst.nc")
    truth, hidden = data["lst"].sel(time=DATE), data["hidden"][case] > 0
    stack = stack.where(
        stack["time"] != truth["time"].values, truth.where(~hidden).drop_vars("time")
    )
    given, options = (stack.sel(time=DATE), {}) if alone else (stack, {"layer": "time", "at": DATE})
    found = scored(
        lambda: cb.fill(given, random_seed=1, **options),
        truth.values,
        (hidden & truth.notnull()).values,
    )
    return {"hidden": float(hidden.mean()), **found}


def madrid_cases(name: str, stack: xr.DataArray) -> None:
    rows = [remembered(f"{name} {case}", lambda c=case: madrid(c, stack)) for case in range(8)]
    print_table([*rows, {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}])


def cloudier(stack: xr.DataArray) -> xr.DataArray:
    """Smooth random clouds bring the gaps to half of all cells. Two dates are wholly clouded."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=stack.shape), (0, 10, 10))
    smooth[[5, 20]] = -np.inf
    return stack.where(smooth > np.quantile(np.where(stack.isnull(), -np.inf, smooth), 0.5))


def wholly_clouded(stack: xr.DataArray) -> dict[str, Any]:
    """Each date in turn is hidden whole."""
    rows = []
    for date in stack["time"].values:
        truth, rest = stack.sel(time=date).values, cloudier(stack).where(stack["time"] != date)
        rows.append(
            scored(lambda r=rest, d=date: cb.fill(r, layer="time", at=d), truth, np.isfinite(truth))
        )
    return {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}


def two_seeds() -> dict[str, float]:
    """The short chains' error: how the satellite image's fills differ, as root mean squares."""
    image = np.load(DATA / "satellite_train.npy")
    one, two = (cb.fill(image, random_seed=seed).where(np.isnan(image)) for seed in (1, 2))
    changes = (one - two) / one["sd"]
    found = {name: float(np.sqrt((changes[name] ** 2).mean())) for name in ("mean", "sd")}
    return found | {"R-hat": max(one.attrs["r_hat"], two.attrs["r_hat"])}


def scene(side: int) -> tuple[np.ndarray, np.ndarray]:
    """A Matern field with a range of 40 cells, and clouds some 50 cells across over a quarter."""
    rng, (down, across) = (
        np.random.default_rng(1),
        np.meshgrid(fft.fftfreq(side), fft.rfftfreq(side), indexing="ij"),
    )
    squared = (2 * np.pi) ** 2 * (down**2 + across**2)
    field, sky = (
        fft.irfft2(fft.rfft2(rng.standard_normal((side, side))) * gain, (side, side))
        for gain in ((squared + 4 / 40**2) ** -0.75, np.exp(-squared * 12**2 / 2))
    )
    return field.astype("float32"), sky > np.quantile(sky, 0.75)


def whole_scene(side: int) -> dict[str, Any]:
    """`cepstral-bayes fill`, from Zarr to GeoTIFF, as a process."""
    import rasterio

    truth, cloud = scene(side)
    coords = {"y": 4e6 - 30.0 * np.arange(side), "x": 30.0 * np.arange(side)}
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.zarr"), Path(folder, "out.tif")
        xr.DataArray(np.where(cloud, np.nan, truth), coords, name="v").chunk(1024).to_zarr(source)
        began = resource.getrusage(resource.RUSAGE_CHILDREN)
        found = whole_process("-m", "cepstral_bayes", "fill", source, out, "--seed", 1)
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(began[:2])
        with rasterio.open(out) as file:
            (mean, sd), tags = file.read(), file.tags()
    row = {"side": side, "CPU s": cpu, "CPU µs a cell": 1e6 * cpu / side**2, "GB": found["GB"]}
    row |= {
        "coverage": float(np.mean((abs(mean - truth) < 1.96 * sd)[cloud])),
        "overlap": float(tags["overlap"]),
    }
    return row | {"seam error": float(tags["seam_error"])}


def seams(side: int = 1200) -> dict[str, float]:
    """Tiles beside one fill of the whole image, with the same parameters: differences in sds."""
    from cepstral_bayes.filling import filler, scenes

    truth, cloud = scene(side)
    image, fits, learn = np.where(cloud, np.nan, truth), [], filler.Fit
    scenes.Fit = lambda *given: fits.append(learn(*given)) or fits[-1]  # type: ignore[assignment,misc]
    tiled = cb.fill(image, random_seed=1)
    nothing = np.zeros((0, side, side))
    at_once, tile = fits[0].filler(image.shape), fits[0].filler(image.shape, True)
    at_once = replace(at_once, coefficients=tile.coefficients, covariances=at_once.covariances[::2])
    whole = at_once(filler.Patch(image, nothing, nothing, np.zeros(image.shape, bool)), 0, 0)[0]
    z = ((tiled["mean"] - whole) / tiled["sd"]).values[cloud]
    return {
        "rms": float(np.sqrt(np.mean(z**2))),
        "largest": float(abs(z).max()),
        "recorded": tiled.attrs["seam_error"],
    }


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore")  # the tables show the errors
    print(machine())
    if "clouds" in parts:
        cb.fill(np.load(DATA / "satellite_train.npy"), random_seed=1, draws=8)  # compiles
        peers = {"cb.fill": lambda image: cb.fill(image, random_seed=1), "GPBoost": gpboost}
        print_table([clouds(name, fill, axis) for axis in (0, 1) for name, fill in peers.items()])
        print_table([remembered("two seeds", two_seeds)])
    if "spectra" in parts:
        script = runpy.run_path(str(ROOT / "models" / "satellite.py"))["fill"]
        print_table(
            [
                clouds(str(i), lambda x, s=s: script(x, s, 30)) | {"": repr(s)}
                for i, s in enumerate(SPECTRA)
            ]
        )
    stack = xr.load_dataset(DATA / "madrid_lst.nc")["lst"]
    if "stack" in parts:
        madrid_cases("madrid", stack)
        print_table(
            [
                remembered(
                    f"madrid warm {alone}", lambda a=alone: [madrid(4, stack, a) for _ in "ab"][1]
                )
                for alone in (True, False)
            ]
        )
    if "cloudier" in parts:
        madrid_cases("cloudier", cloudier(stack))
        print_table([remembered("wholly clouded", lambda: wholly_clouded(stack))])
    if "scenes" in parts:
        print_table([remembered("seams", seams)])
        print_table([remembered(f"scene {n}", lambda n=n: whole_scene(n)) for n in (1200, 4000)])


if __name__ == "__main__":
    main(sys.argv[1:] or ["clouds", "spectra", "stack", "cloudier", "scenes"])
