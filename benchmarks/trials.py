"""Convergence and held-out scores on agridat's field trials.

python benchmarks/trials.py            # the default spectrum beside the usual ones
python benchmarks/trials.py choose     # the candidates for the default
"""

import os
import sys
import time
import warnings
from typing import Any

import numpy as np
from common import machine, print_table, remembered

import cepstral_bayes as cb
from cepstral_bayes.inference.results import diagnose

TRIALS = {
    "kempton.barley.uniformity": "yield ~ 1",
    "gilmour.slatehall": "yield ~ gen + (1|row) + (1|col)",
    "mercer.wheat.uniformity": "straw ~ row + col",
    "stroup.nin": "yield ~ gen",
    "wiebe.wheat.uniformity": "yield ~ 1",
    "piepho.barley.uniformity": "yield ~ 1",
    "hutchinson.cotton.uniformity": "yield ~ 1",
}
COUNTS = {
    "beall.webworms": ("y ~ spray * lead", "poisson"),
    "besag.endive": ("disease ~ 1", "bernoulli"),
}
STANDARD = "AR1 + nugget"
SPECTRA = {
    "default": None,
    STANDARD: cb.AR1() + cb.Nugget(),
    "Cepstral(2)": cb.Cepstral(2),
    **{
        f"order {p}, {name}": cb.AR1() * cb.Cepstral(p, prior_scale=scale) + cb.Nugget()
        for name, scale, orders in [
            ("fixed", 0.25, [2]),
            ("half-normal 0.25", cb.Prior("HalfNormal", sigma=0.25), [1, 2, 3]),
            ("half-normal 0.1", cb.Prior("HalfNormal", sigma=0.1), [3]),
            ("log-normal", cb.Prior("LogNormal", mu=-3.5, sigma=1.5), [2, 3]),
        ]
        for p in orders
    },
}
CORES = int(os.environ.get("CORES", 2))


def fit(trial: str, spectrum: str) -> dict[str, Any]:
    """The default is sampled with default settings; the others only long enough to score them."""

    def work() -> dict[str, Any]:
        formula, family = COUNTS.get(trial) or (TRIALS[trial], "gaussian")
        model = cb.FieldModel(formula, cb.datasets.agridat(trial), SPECTRA[spectrum], family=family)
        began = time.process_time()
        length = {} if spectrum == "default" else {"draws": 250, "chains": 2}
        idata = model.sample(random_seed=1, cores=CORES, **length)
        found = diagnose(idata)._asdict() | {"steps": float(idata.sample_stats["n_steps"].mean())}
        found |= {
            "seconds": time.process_time() - began,
            "wrap": idata.attrs.get("wrap_correlation"),
        }
        if family != "gaussian":
            return found
        cells = cb.checks.loo_cells(model, idata, max_draws=1000)
        seen = np.isfinite(cells["elpd"].values)
        blocks = cb.checks.block_cv(model, idata, 3, max_draws=500).elpd_i.values
        return found | {"blocks": blocks, **{name: cells[name].values[seen] for name in cells}}

    return remembered(f"trial {trial} {spectrum}", work)


def gain(trial: str, spectrum: str, score: str = "elpd") -> str:
    """The held-out log score above the standard's, with its standard error."""
    change = np.subtract(fit(trial, spectrum)[score], fit(trial, STANDARD)[score])
    return f"{change.sum():+.1f} ± {change.std() * np.sqrt(len(change)):.1f}"


def covered(trials: list[str], spectrum: str) -> str:
    pit = np.concatenate([fit(trial, spectrum)["pit"] for trial in trials])
    return f"{np.mean(np.abs(pit - 0.5) < 0.475):.1%}"


def main() -> None:
    warnings.simplefilter("ignore")  # the tables show the diagnostics
    print(machine())
    if sys.argv[1:] == ["choose"]:
        candidates = [name for name in SPECTRA if name.startswith("order")]
        print_table(
            [
                {"trial": t, **{name: gain(t, name) for name in candidates}}
                for t in list(TRIALS)[:-1]
            ]
        )
        return
    rows = []
    for trial in TRIALS:
        scores = {
            f"{name}, {label}": gain(trial, name, key)
            for name in ("default", "Cepstral(2)")
            for label, key in [("cells", "elpd"), ("blocks", "blocks")]
        }
        rows.append(
            {
                "trial": trial,
                **scores,
                **{f"{n} covers": covered([trial], n) for n in list(SPECTRA)[:3]},
            }
        )
    print_table(
        [
            *rows,
            {
                "trial": "pooled",
                **{f"{n} covers": covered(list(TRIALS), n) for n in list(SPECTRA)[:3]},
            },
        ]
    )
    rows = []
    for trial in [*TRIALS, *COUNTS]:
        found = fit(trial, "default")
        rows.append(
            {
                "trial": trial,
                "R-hat": f"{found['r_hat']:.3f}",
                "bulk ESS": round(found["ess_bulk"]),
                "divergences": found["divergences"],
                "steps a draw": found["steps"],
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
