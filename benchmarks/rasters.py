"""`cb.fill` beside release 123c424, GDAL and linear interpolation, each in a new process.

python benchmarks/rasters.py [images] [madrid] [months] [scenes] [cloudier] [seeds] [gpboost]

CEPSTRAL_BAYES_DATA names a folder with images.npz, satellite_train.npy, madrid_lst.nc and
pacific_sst.nc. `gpboost` runs only when it is named, and needs: pip install gpboost.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import xarray as xr
from common import machine, print_table, remembered
from releases import NOW, RELEASE, process
from scipy import fft

import cepstral_bayes as cb
from cepstral_bayes.filling.tiling import scenes, tiles

ONE_FILL = Path(__file__).with_name("one_fill.py")
WARM_UP = """
import numpy as np, cepstral_bayes as cb
values = np.random.default_rng(1).normal(size=(80, 80))
cb.fill(np.where(values > 1, np.nan, values.cumsum(axis=0)))
"""
PARTS = ["images", "madrid", "months", "scenes", "cloudier", "seeds"]
PEERS = {
    "images": ["cb.fill", RELEASE, "GDAL", "linear"],
    "madrid": ["cb.fill", RELEASE, "GDAL", "linear"],
    "months": ["cb.fill", RELEASE, "linear"],
    "cloudier": ["cb.fill"],
}


def scores(work: str, peer: str, seed: int = 1) -> dict[str, Any]:
    """By case. The release first compiles what it needs, untimed."""
    version, method = (RELEASE, "cb.fill") if peer == RELEASE else (NOW, peer)
    if version == RELEASE:
        remembered("fill warm", lambda: process(RELEASE, "-c", WARM_UP))
    return remembered(
        f"fill {work} {peer} {seed}",
        lambda: process(version, ONE_FILL, work, method, SEED=str(seed)),
    )["cases"]


def compare(work: str, peers: list[str], seed: int = 1) -> None:
    found = {peer: scores(work, peer, seed) for peer in peers}
    for score in ("CRPS", "MAE", "coverage", "CPU s"):
        rows = []
        for peer, cases in found.items():
            own = {name: case[score] for name, case in cases.items() if score in case}
            if own:
                total = np.sum if score == "CPU s" else np.mean
                rows.append({score: peer, **own, "all": total(list(own.values()))})
        print_table(rows)
    for peer in {"cb.fill", RELEASE} & set(peers) if work == "images" else ():
        five = [case["thirds"] for name, case in found[peer].items() if "satellite" not in name]
        covered, counts = np.sum(five, axis=0).T
        print(f"\n{peer} covers, from the smoothest third: {np.round(covered / counts, 3)}")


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


def whole_scene(version: str, side: int) -> dict[str, Any]:
    """`cepstral-bayes fill`, from Zarr to GeoTIFF, as a process."""
    import rasterio

    truth, cloud = scene(side)
    coords = {"y": 4e6 - 30.0 * np.arange(side), "x": 30.0 * np.arange(side)}
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.zarr"), Path(folder, "out.tif")
        xr.DataArray(np.where(cloud, np.nan, truth), coords, name="v").chunk(1024).to_zarr(source)
        before = sum(os.times()[2:4])
        found = process(version, "-m", "cepstral_bayes", "fill", source, out, "--seed", 1)
        cpu = sum(os.times()[2:4]) - before
        with rasterio.open(out) as file:
            (mean, sd), tags = file.read(), file.tags()
    return {
        "version": version,
        "side": side,
        "CPU s": cpu,
        "microseconds a cell": 1e6 * cpu / side**2,
        "GB": found["GB"],
        "coverage": float(np.mean((abs(mean - truth) < 1.96 * sd)[cloud])),
        "overlap": float(tags["overlap"]),
        "seam error": float(tags["seam_error"]),
    }


def seams(side: int = 1200) -> dict[str, float]:
    """Tiles beside one fill of the whole image, with the same parameters: differences in sds."""
    truth, cloud = scene(side)
    image, fits, learn = np.where(cloud, np.nan, truth), [], scenes.FieldFiller.learn

    def learn_once(*given: Any) -> Any:
        if not fits:
            fits.append(learn(*given))
        return fits[0]

    with patch.object(scenes.FieldFiller, "learn", learn_once):
        tiled = cb.fill(image, random_seed=1, progressbar=False)
        with patch.object(tiles, "MOST_AT_ONCE", image.size):
            whole = cb.fill(image, random_seed=1, draws=8, progressbar=False)
    z = ((tiled["mean"] - whole["mean"]) / tiled["sd"]).values[cloud]
    return {"rms": float(np.sqrt(np.mean(z**2))), "largest": float(abs(z).max())}


def main(parts: list[str]) -> None:
    print(machine())
    for work in (work for work in PEERS if work in parts):
        compare(work, PEERS[work])
    if "scenes" in parts:
        runs = [(RELEASE, 1200), (NOW, 1200), (NOW, 4000)]
        print_table([remembered(f"scene {run}", lambda run=run: whole_scene(*run)) for run in runs])
        print_table([remembered("seams", seams)])
    for seed in (2, 3) if "seeds" in parts else ():
        compare("images", ["cb.fill"], seed)
        compare("madrid", ["cb.fill"], seed)
    if "gpboost" in parts:
        compare("images", ["cb.fill", "GPBoost"])


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
