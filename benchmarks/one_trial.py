"""One fit with default settings, by whichever release is importable: one_trial.py CASE SEED [OUT]

It prints what it measured as JSON, and with OUT it keeps the draws. With EXACT=1 in the
environment, every gradient is exact, and there are half the draws.
"""

import json
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import cepstral_bayes as cb

RANDOM = "yield ~ (1|gen)"


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["CEPSTRAL_BAYES_DATA"], f"{name}.txt"), sep="\t")


def trial(name: str, formula: str = RANDOM, *spectrum: Any, **more: Any) -> Any:
    return lambda: cb.FieldModel(formula, table(name), *spectrum, **more)


def one_site(name: str, column: str, site: str) -> cb.FieldModel:
    plots = table(name)
    return cb.FieldModel(RANDOM, plots[plots[column] == site])


def maize(site: str, formula: str = RANDOM) -> cb.FieldModel:
    plots = pd.read_csv(Path(os.environ["CEPSTRAL_BAYES_DATA"], "drops_plots.csv"))
    plots = plots.rename(columns={"grain.yield": "yield", "Variety_ID": "gen"})
    return cb.FieldModel(formula, plots[plots["Experiment"] == site], row="Row", col="Column")


def durban() -> cb.FieldModel:
    return cb.FieldModel(RANDOM, table("durban.rowcol"), col="bed")


def thinned_barley() -> cb.FieldModel:
    plots = table("piepho.barley.uniformity")
    return cb.FieldModel("yield ~ 1", plots.sample(frac=0.85, random_state=1))


def noisy_field(shape: tuple[int, int], rho: Any, noise: float, rng: Any) -> np.ndarray:
    """AR1 x AR1 of unit variance, plus noise of this sd."""
    down, across = (
        np.linalg.cholesky(r ** abs(np.arange(n)[:, None] - np.arange(n)))
        for r, n in zip(rho, shape, strict=True)
    )
    return down @ rng.normal(size=shape) @ across.T + rng.normal(0, noise, shape)


def image(side: int, rho: tuple[float, float], gaps: float) -> cb.FieldModel:
    rng = np.random.default_rng(1)
    field = noisy_field((side, side), rho, 0.5, rng)
    return cb.FieldModel("value ~ 1", np.where(rng.random(field.shape) < gaps, np.nan, field))


class MadeUp(NamedTuple):
    """An augmented trial has checks on a share of its plots. A p-rep one sows some lines twice."""

    design: str
    shape: tuple[int, int]
    repeated: float  # the share of the plots that hold checks, or second copies
    heritability: float  # of one plot
    rho: tuple[float, float]
    noise: float

    def plots(self) -> pd.DataFrame:
        size = self.shape[0] * self.shape[1]
        rng, again = np.random.default_rng(size), round(self.repeated * size)
        repeats = np.arange(again) % 3 if self.design == "augmented" else np.arange(again)
        gen = rng.permutation(np.r_[np.arange(size - again), repeats])
        error = noisy_field(self.shape, self.rho, self.noise, rng).ravel() / np.hypot(1, self.noise)
        genetic = rng.normal(size=size)[gen] * np.sqrt(self.heritability)
        values = 10 + genetic + error * np.sqrt(1 - self.heritability)
        values[rng.random(size) < 0.02] = np.nan
        rows, cols = np.indices(self.shape).reshape(2, -1)
        return pd.DataFrame({"row": rows, "col": cols, "gen": gen, "yield": values})

    def model(self) -> cb.FieldModel:
        return cb.FieldModel(RANDOM, self.plots())

    @property
    def name(self) -> str:
        return f"{self.design} {self.shape[0]} x {self.shape[1]}, h2 {self.heritability}"


MADE_UP = [
    MadeUp("augmented", (15, 10), 0.15, 0.0, (0.6, 0.4), 0.7),
    MadeUp("p-rep", (10, 18), 0.2, 0.9, (0.5, 0.8), 0.5),
    MadeUp("augmented", (20, 12), 0.1, 0.5, (0.9, 0.3), 1.0),
    MadeUp("p-rep", (12, 24), 0.15, 0.1, (0.3, 0.3), 0.3),
    MadeUp("augmented", (8, 40), 0.08, 0.9, (0.7, 0.9), 0.5),
    MadeUp("p-rep", (30, 12), 0.25, 0.0, (0.8, 0.8), 1.5),
    MadeUp("augmented", (20, 20), 0.05, 0.3, (0.1, 0.2), 0.5),
    MadeUp("p-rep", (24, 20), 0.1, 0.6, (0.95, 0.6), 0.4),
    MadeUp("augmented", (36, 15), 0.12, 0.7, (0.5, 0.5), 0.1),
    MadeUp("p-rep", (24, 25), 0.2, 0.4, (0.7, 0.5), 0.8),
]
Cases = dict[str, Callable[[], cb.FieldModel]]
VARIETY_TRIALS: Cases = {
    **{
        name: trial(name)
        for name in [
            *("kirk.potato", "stroup.nin", "gilmour.serpentine", "gilmour.slatehall"),
            *("john.alpha", "burgueno.alpha", "yates.oats", "gomez.stripplot"),
            *("federer.diagcheck", "burgueno.unreplicated"),
        ]
    },
    "durban.rowcol": durban,
    **{s: partial(one_site, "belamkar_two_sites", "loc", s) for s in ("McCook", "Sidney")},
    **{f"lupin {s}": partial(one_site, "vsn.lupin3", "site", s) for s in ("S1", "S2", "S3")},
    **{site: partial(maize, site) for site in ("Mar13W", "Gai12W", "Ner12W", "Kar12W")},
    **{one.name: one.model for one in MADE_UP},
}
OTHERS: Cases = {
    "mercer, Cepstral(2)": trial("mercer.wheat.uniformity", "straw ~ row + col", cb.Cepstral(2)),
    "mercer": trial("mercer.wheat.uniformity", "straw ~ row + col"),
    "stroup.nin, fixed": trial("stroup.nin", "yield ~ gen"),
    "gilmour.serpentine, fixed": trial("gilmour.serpentine", "yield ~ gen"),
    "Mar13W, fixed": partial(maize, "Mar13W", "yield ~ gen"),
    "kirk.potato, rows too": trial("kirk.potato", "yield ~ (1|gen) + (1|row)"),
    "wiebe": trial("wiebe.wheat.uniformity", "yield ~ 1"),
    "piepho": trial("piepho.barley.uniformity", "yield ~ 1"),
    "hutchinson": trial("hutchinson.cotton.uniformity", "yield ~ 1"),
    "piepho less 15%": thinned_barley,
    "lupin": trial("vsn.lupin3", "yield ~ site + (1|gen)", site="site", shared_spectrum=False),
    "70 x 70, 10% gaps": partial(image, 70, (0.8, 0.6), 0.1),
    "100 x 100, long range": partial(image, 100, (0.95, 0.95), 0.0),
}
CASES = VARIETY_TRIALS | OTHERS


def main(case: str, seed: str, out: str = "") -> None:
    warnings.simplefilter("ignore")  # the tables show the diagnostics
    options: dict[str, Any] = {}
    if os.environ.get("EXACT"):
        options = {"surrogate": False, "draws": 500}
    idata = CASES[case]().sample(random_seed=int(seed), **options)
    cpu = sum(os.times()[:4])  # of the whole process, and of its finished children

    from cepstral_bayes.inference.results import diagnose

    found = diagnose(idata)._asdict()
    found |= {"cpu": cpu, "steps": idata["sample_stats"]["n_steps"].mean().item()}
    if out:
        Path(out).write_bytes(idata.to_netcdf(engine="h5netcdf"))
    print(json.dumps(idata.attrs | found, default=lambda value: value.tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
