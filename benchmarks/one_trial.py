"""One warm fit with default settings, by whichever release is importable: one_trial.py CASE OUT

`recommended.py` runs it under this release and under an earlier one. With a third argument, the
fit is a quarter as long, and only its last phase is timed.
"""

import importlib
import inspect
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cepstral_bayes as cb


def agridat(name: str, formula: str = "yield ~ 1", *spectrum: Any, **more: Any) -> Any:
    return lambda: cb.FieldModel(formula, cb.datasets.agridat(name), *spectrum, **more)


def maize(formula: str) -> cb.FieldModel:
    plots = pd.read_csv(Path(os.environ["CEPSTRAL_BAYES_DATA"], "drops_plots.csv"))
    plots = plots.rename(columns={"grain.yield": "yield", "Variety_ID": "gen"})
    return cb.FieldModel(formula, plots[plots["Experiment"] == "Mar13W"], row="Row", col="Column")


def thinned_barley() -> cb.FieldModel:
    plots = cb.datasets.agridat("piepho.barley.uniformity")
    return cb.FieldModel("yield ~ 1", plots.sample(frac=0.85, random_state=1))


def simulated(side: int, rho: tuple[float, float], gaps: float) -> cb.FieldModel:
    """AR1 x AR1 of unit variance, with noise of sd 0.5."""
    rng, places = np.random.default_rng(1), np.arange(side)
    down, across = (np.linalg.cholesky(r ** abs(places[:, None] - places)) for r in rho)
    field = down @ rng.normal(size=(side, side)) @ across.T + rng.normal(0, 0.5, (side, side))
    return cb.FieldModel("value ~ 1", np.where(rng.random(field.shape) < gaps, np.nan, field))


CASES: dict[str, Callable[[], cb.FieldModel]] = {
    "mercer, Cepstral(2)": agridat("mercer.wheat.uniformity", "straw ~ row + col", cb.Cepstral(2)),
    "mercer": agridat("mercer.wheat.uniformity", "straw ~ row + col"),
    "stroup": agridat("stroup.nin", "yield ~ gen"),
    "serpentine": agridat("gilmour.serpentine", "yield ~ gen"),
    "wiebe": agridat("wiebe.wheat.uniformity"),
    "piepho": agridat("piepho.barley.uniformity"),
    "Mar13W, fixed": lambda: maize("yield ~ gen"),
    "Mar13W, random": lambda: maize("yield ~ (1|gen)"),
    "hutchinson": agridat("hutchinson.cotton.uniformity"),
    "piepho less 15%": thinned_barley,
    "lupin": agridat("vsn.lupin3", "yield ~ site + (1|gen)", site="site", shared_spectrum=False),
    "70 x 70, 10% gaps": lambda: simulated(70, (0.8, 0.6), 0.1),
    "100 x 100, long range": lambda: simulated(100, (0.95, 0.95), 0.0),
}


def clocks() -> np.ndarray:
    """CPU-seconds, those of finished children included, and seconds."""
    return np.array([sum(os.times()[:4]), time.perf_counter()])


def main(case: str, out: str, short: str = "") -> None:
    warnings.simplefilter("ignore")  # the tables show the diagnostics
    settings = {"random_seed": 1, "cores": int(os.environ.get("CORES", 2)), "progressbar": False}
    if "surrogate" in inspect.signature(cb.FieldModel.sample).parameters:
        CASES[case]().sample(50, surrogate=True, **settings)
    elif not short:
        CASES[case]().sample(5, tune=1, chains=1, **settings)
    began = [clocks()]
    if short:
        settings |= {"draws": 500, "chains": 2}
        fitting = importlib.import_module("cepstral_bayes.model.fitting")  # the earlier release's
        last_phase = fitting.run_nuts
        fitting.run_nuts = lambda *given: began.append(clocks()) or last_phase(*given)
    idata = CASES[case]().sample(**settings)
    cpu, seconds = clocks() - began[-1]
    idata.attrs |= {"cpu": cpu, "seconds": seconds, "short": int(bool(short))}
    Path(out).write_bytes(idata.to_netcdf(engine="h5netcdf"))


if __name__ == "__main__":
    main(*sys.argv[1:])
