"""Variety trials: python benchmarks/varieties.py [speed] [held_out] [lupin] [uniformity]

CEPSTRAL_BAYES_DATA names a folder with agridat's tables, drops_plots.csv and drops_markers.csv.
"""

import os
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import machine, print_table, remembered

import cepstral_bayes as cb
from cepstral_bayes.inference.results import diagnose

SETTINGS: dict[str, Any] = {"random_seed": 1, "cores": int(os.environ.get("CORES", 2))}
SPATIAL = cb.AR1() + cb.Nugget()
UNIFORMITY = {
    "mercer.wheat.uniformity": "grain",
    "kempton.barley.uniformity": "yield",
    "piepho.barley.uniformity": "yield",
}
LAYOUTS = 3


def maize() -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    folder = Path(os.environ["CEPSTRAL_BAYES_DATA"])
    names = {"grain.yield": "yield", "Variety_ID": "gen", "Experiment": "site"}
    plots = pd.read_csv(folder / "drops_plots.csv").rename(columns=names)
    return plots, {"gen": cb.relationship(pd.read_csv(folder / "drops_markers.csv", index_col=0))}


def speed(case: str, seed: int) -> dict[str, Any]:
    """A warm fit with default settings. Memory is the process's peak so far, or a chain's."""
    plots, kinship = maize()
    one, by_site = plots.query("site == 'Mar13W'"), {"site": "site", "shared_spectrum": False}
    model = {
        "one site": lambda: cb.FieldModel("yield ~ (1|gen)", one),
        "one site, kinship": lambda: cb.FieldModel("yield ~ (1|gen)", one, relationship=kinship),
        "four sites, fa(site, 1), kinship": lambda: cb.FieldModel(
            "yield ~ site + (fa(site, 1)|gen)", plots, relationship=kinship, **by_site
        ),
    }[case]()
    if "four" not in case:  # its compiling is too small a share to be worth a second fit
        model.sample(10, surrogate=True, **SETTINGS)
    began = sum(os.times()[:4])
    idata = model.sample(**SETTINGS | {"random_seed": seed})
    cpu, found = sum(os.times()[:4]) - began, diagnose(idata)
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    row = {
        "model": case,
        "seed": seed,
        "CPU s": cpu,
        "GB": peak / 1e6,
        "R-hat": f"{found.r_hat:.3f}",
    }
    return row | {"ESS": round(found.ess_bulk), "divergences": found.divergences}


def held_out(site: str) -> dict[str, Any]:
    """Five-fold, by REML: predictions' correlation with the held-out lines' own yields."""
    plots, kinship = maize()
    plots, rng = plots[plots["site"] == site], np.random.default_rng(1)
    lines = rng.permutation(sorted(set(plots.dropna(subset="yield")["gen"]) & set(kinship["gen"])))
    fixed = cb.classical.estimate(cb.FieldModel("yield ~ gen", plots, SPATIAL), "reml")
    truths = {
        "raw": plots.groupby("gen")["yield"].mean(),
        "adjusted": fixed.adjusted_means("gen")["mean"],
    }
    row: dict[str, Any] = {"site": site}
    for name, spectrum in {"field": SPATIAL, "no field": cb.Cepstral(0)}.items():
        parts = []
        for fold in np.array_split(lines, 5):
            rest = plots.assign(**{"yield": plots["yield"].mask(plots["gen"].isin(fold))})
            model = cb.FieldModel("yield ~ (1|gen)", rest, spectrum, relationship=kinship)
            parts.append(
                cb.classical.estimate(model, "reml").adjusted_means("gen")["difference"][fold]
            )
        row |= {
            f"{name}, {kind} means": pd.concat(parts).corr(truth) for kind, truth in truths.items()
        }
    return row


def lupin() -> list[dict[str, Any]]:
    """The published model, except that site 3 has a correlation between columns."""
    plots = cb.datasets.agridat("vsn.lupin3")
    number, test = plots["gen"], plots["gen"].between(7, 336)
    kind = np.where(test, "test", np.where(number > 336, "other", number.astype(str)))
    plots = plots.assign(gen=number.where(test, 0), kind=plots["site"] + ":" + kind)
    plots = plots.assign(**{site: 1.0 * (plots["site"] == site) for site in ("S1", "S2", "S3")})
    rest = "kind + (0 + S1|col) + (0 + S2|col) + (0 + S3|col) + (0 + S3|row)"
    fits = [
        cb.classical.estimate(
            cb.FieldModel(
                f"yield ~ {rest} + {term}", plots, cb.AR1(), site="site", shared_spectrum=False
            ),
            "reml",
        )
        for term in ("(us(site)|gen)", "(1|gen)")
    ]
    sd, corr = (fits[0].parameters[f"{name}_site|gen"].values for name in ("sd", "corr"))
    names = ["variance 1", "2", "3", "covariance 1, 2", "1, 3", "2, 3", "gain in log-likelihood"]
    ours = [*sd**2, *(corr * sd[[0, 0, 1]] * sd[[1, 2, 2]]), fits[0].loglik - fits[1].loglik]
    theirs = [0.992, 0.073, 0.122, 0.158, 0.132, 0.078, 27.44]
    return [
        {"": n, **dict(zip(names, v, strict=True))} for n, v in [("ours", ours), ("ASReml", theirs)]
    ]


def made_up(trial: str, seed: int) -> dict[str, list[float]]:
    """Two complete blocks of made-up varieties: the squared error and coverage of differences."""
    plots, rng = cb.datasets.agridat(trial).dropna(), np.random.default_rng(seed)
    longer = max(("row", "col"), key=lambda name: plots[name].nunique())
    plots = plots.sort_values([longer, "row", "col"]).iloc[: len(plots) // 2 * 2]
    count, noise = len(plots) // 2, plots[UNIFORMITY[trial]]
    gen, truth = np.r_[rng.permutation(count), rng.permutation(count)], rng.normal(0, 0.7, count)
    plots = plots.assign(
        gen=gen, rep=np.repeat(["a", "b"], count), y=noise / noise.std() + truth[gen]
    )
    # Incomplete blocks are runs of five plots along the shorter side.
    plots["block"] = plots[longer] * 1000 + (plots["row"] + plots["col"] - plots[longer] - 1) // 5
    first, second = np.triu_indices(count, 1)
    found = {}
    for name, terms, spectrum in [
        ("default", "", None),
        ("AR1 + nugget", "", SPATIAL),
        ("blocks", " + (1|block)", cb.Cepstral(0)),
    ]:
        model = cb.FieldModel(f"y ~ rep + (1|gen){terms}", plots, spectrum)
        if spectrum is None:
            draws = model.sample(250, **SETTINGS)["posterior"]["u_gen"].values.reshape(-1, count)
            mean, covariance = draws.mean(axis=0), np.cov(draws.T)
        else:
            fit = cb.classical.estimate(model, "reml")
            mean, covariance = (
                fit.parameters["u_gen"].values,
                fit._solution[1][2 : 2 + count, 2 : 2 + count],
            )
        errors = (mean - truth)[first] - (mean - truth)[second]
        variances = (
            covariance[first, first] + covariance[second, second] - 2 * covariance[first, second]
        )
        found[name] = [np.mean(errors**2), np.mean(errors**2 < 1.96**2 * variances)]
    return found


def uniformity(trial: str) -> dict[str, Any]:
    runs = [
        remembered(f"varieties {trial} {i}", lambda i=i: made_up(trial, i)) for i in range(LAYOUTS)
    ]
    means = {name: np.mean([run[name] for run in runs], axis=0) for name in runs[0]}
    cells = {
        name: f"{np.sqrt(error):.3f} ({covered:.1%})" for name, (error, covered) in means.items()
    }
    return {"trial": trial.split(".")[0], **cells}


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore")  # the tables show the diagnostics
    print(machine())
    began = time.perf_counter()
    if "speed" in parts:
        # A run that diverges is made again, so the time depends on the seed.
        seeds = {"one site": 3, "one site, kinship": 3, "four sites, fa(site, 1), kinship": 1}
        rows = [
            remembered(f"varieties {case} {seed}", lambda c=case, s=seed: speed(c, s))
            for case, count in seeds.items()
            for seed in range(1, count + 1)
        ]
        usual = np.mean([row["CPU s"] for row in rows[:3]])
        print_table([row | {"ratio": row["CPU s"] / usual} for row in rows])
    if "held_out" in parts:
        print_table(
            [
                remembered(f"held out {s}", lambda s=s: held_out(s))
                for s in maize()[0]["site"].unique()
            ]
        )
    if "lupin" in parts:
        print_table(remembered("lupin", lupin))
    if "uniformity" in parts:
        print_table(list(map(uniformity, UNIFORMITY)))
    print(f"\n{time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1:] or ["speed", "held_out", "lupin", "uniformity"])
