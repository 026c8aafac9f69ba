"""Large grids: large.py [PART ...]. The satellite part reads CEPSTRAL_BAYES_DATA."""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from common import FIGURES, ROOT, STRAW_THETA, machine, median_time, print_table
from processes import whole_process
from scipy import fft
from threadpoolctl import threadpool_limits

import cepstral_bayes as cb
from cepstral_bayes.inference.results import diagnose
from cepstral_bayes.model import method_of
from cepstral_bayes.solvers.torus import torus_frequencies
from cepstral_bayes.spectra.integrals import value_of

SHAPES = [(20, 25), *((n, n) for n in (35, 50, 100, 200, 500, 1000, 2000))]


def straw_field(shape: tuple[int, int]) -> np.ndarray:
    """Cut from a torus wider than the grid by far more than the field's range."""
    torus = tuple(fft.next_fast_len(n + 64, True) for n in shape)
    gain = np.sqrt(value_of(cb.Cepstral(2, STRAW_THETA).density(*torus_frequencies(torus))))
    white = fft.rfft2(np.random.default_rng(0).standard_normal(torus))
    return fft.irfft2(white * gain, torus)[: shape[0], : shape[1]]


def gradients() -> None:
    rows = []
    for shape in SHAPES:
        field, row = straw_field(shape), {"grid": f"{shape[0]} x {shape[1]}"}
        for solver in ["auto"] + ["levinson"] * (max(shape) <= 200):
            method = method_of(
                cb.FieldModel("value ~ row + col", field, cb.Cepstral(2), solver=solver)
            )
            target, mode = method.density_and_mode
            with threadpool_limits(1):
                row[solver] = 1e3 * median_time(lambda f=target.function, x=mode.point: f(x))
            if solver == "auto":
                row["chosen"] = method.name + (
                    f" of {method.size}" if method.name == "window" else ""
                )
        rows.append(row)
    print_table(rows)
    _, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for solver, style in {"levinson": "s--", "auto": "o-"}.items():
        times = [row[solver] for row in rows if solver in row]
        ax.loglog(np.prod(SHAPES, axis=1)[: len(times)], times, style, label=f'solver="{solver}"')
    ax.set(xlabel="cells", ylabel="ms a log-density with gradient")
    ax.legend(frameon=False)
    plt.savefig(FIGURES / "scaling.png", dpi=100)


def fit_file(path: str) -> None:
    data = xr.open_zarr(path, consolidated=False) if path.endswith("zarr") else np.load(path)
    idata = cb.FieldModel("value ~ row + col", data, cb.Cepstral(2)).sample(random_seed=1)
    side = np.sqrt(np.prod(getattr(data, "value", data).shape))
    theta = idata.posterior["theta"].values.reshape(-1, 13)
    errors = (theta.mean(axis=0) - list(STRAW_THETA.values())) / theta.std(axis=0)
    found = {
        "ended": time.time(),
        "R-hat": f"{diagnose(idata).r_hat:.3f}",
        "solver error": idata.attrs["solver_error"],
        "largest error, sds": np.abs(errors).max(),
        "N x sd": side * theta.std(axis=0)[1:].mean(),
    }
    print(json.dumps(found))


def fits() -> None:
    """Whole processes. Each is run once beforehand, to warm the cache."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for shape in [(20, 25), (1000, 1000), (8000, 8000)]:
            field, path = straw_field(shape), Path(folder, "field.npy")
            if shape[0] > 2000:
                raster = xr.DataArray(field.astype("float32"), dims=("row", "col"), name="value")
                raster.chunk(1000).to_zarr(path := path.with_suffix(".zarr"), consolidated=False)
            else:
                np.save(path, field)
                whole_process(__file__, "fit", path)
            found = whole_process(__file__, "fit", path)
            rows.append({"grid": f"{shape[0]} x {shape[1]}, {path.suffix}", **found})
    print_table([row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows])


def satellite() -> None:
    train = Path(os.environ["CEPSTRAL_BAYES_DATA"], "satellite_train.npy")
    straw = [whole_process(Path(__file__).with_name("one_fit.py"), "cepstral") for _ in range(2)]
    with tempfile.TemporaryDirectory() as folder:
        found = whole_process(ROOT / "models" / "satellite.py", train, out := Path(folder, "o.nc"))
        filled = xr.load_dataset(out)
    facts = {name: filled.attrs[name] for name in ("converged", "wrap_correlation", "padding")}
    print_table([found | facts | {"over the straw fit": found["seconds"] / straw[1]["seconds"]}])


def reading() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for side in (10, 316, 1000):
            field = xr.DataArray(straw_field((side, side)).round(3), dims=("row", "col"))
            field.to_dataframe("value").to_csv(path := Path(folder, "long.csv"))
            found = whole_process("-m", "cepstral_bayes", "inspect", path)
            rows.append({"records": side**2, **found})
    print_table(rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["fit"]:
        fit_file(sys.argv[2])
        sys.exit()
    print(machine())
    for part in (gradients, fits, satellite, reading):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            print(f"\n{part.__name__}")
            part()
