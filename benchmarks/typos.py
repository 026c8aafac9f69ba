"""How many planted typos `outliers` names, and how often it names anything in a clean trial.

    python benchmarks/typos.py [--trials N] [--method reml|nuts]

Each trial is made from its own seed, and fitted with the command line's spectrum for that method.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import print_table, remembered

import cepstral_bayes as cb
from cepstral_bayes.classical.plug_in import plug_in_draws

SHAPE = (6, 12)
# The number of plots of each variety. The first three are checks.
DESIGNS = {
    "3 replicates": [3] * 24,
    "2 replicates": [2] * 36,
    "p-rep": [2] * 14 + [1] * 44,
    "augmented": [4] * 3 + [1] * 60,
}
FORMULAS = {"random": "y ~ (1|gen)", "fixed": "y ~ gen"}
TYPOS = (10.0, 0.1, -1.0)
ERROR_SDS = (0.15, 0.5, 1.0)


def clean_trial(design: str, number: int, rng: np.random.Generator) -> pd.DataFrame:
    """Mean 10 and genetic sd 1. The error's sd and the checks' distance cycle with `number`.

    Half of the error's variance is an AR1 x AR1 field with correlations of 0.7.
    """
    plots = DESIGNS[design]
    effects, error_sd = rng.normal(size=len(plots)), ERROR_SDS[number % len(ERROR_SDS)]
    if number % 2:
        effects[:3] = 5, 3, -3
    gen = rng.permutation(np.repeat(np.arange(len(plots)), plots))
    row, col = np.indices(SHAPE).reshape(2, -1)
    correlation = 0.7 ** (abs(row - row[:, None]) + abs(col - col[:, None]))
    root = np.linalg.cholesky((correlation + np.eye(len(row))) / 2)
    y = 10 + effects[gen] + error_sd * root @ rng.normal(size=len(row))
    return pd.DataFrame({"row": row, "col": col, "gen": [f"V{g}" for g in gen], "y": y})


def named(book: pd.DataFrame, formula: str, method: str) -> set[int]:
    """The records that `outliers` names."""
    if method == "reml":
        model = cb.FieldModel(formula, book, cb.AR1() + cb.Nugget())
        idata = plug_in_draws(cb.classical.estimate(model, "reml"), 1, 0)
    else:
        model = cb.FieldModel(formula, book)
        idata = model.sample(100, chains=1, random_seed=0, progressbar=False)
    table = cb.checks.outliers(model, idata)
    return set(table["row"] * SHAPE[1] + table["col"])


def one_trial(design: str, varieties: str, method: str, number: int) -> dict[str, int]:
    """The trial as it was made, and again with one typo or three."""
    seed = [list(DESIGNS).index(design), list(FORMULAS).index(varieties), number]
    rng = np.random.default_rng(seed)
    book = clean_trial(design, number, rng)
    alarm = bool(named(book, FORMULAS[varieties], method))
    records = rng.choice(len(book), rng.choice([1, 3]), replace=False)
    book.loc[records, "y"] *= rng.choice(TYPOS, len(records))
    found = named(book, FORMULAS[varieties], method)
    return {
        "clean trials": 1,
        "with an alarm": int(alarm),
        "typos": len(records),
        "named": len(found & set(records)),
        "sound plots named beside them": len(found - set(records)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=12, help="of each design and model")
    parser.add_argument("--method", choices=["reml", "nuts"], default="reml")
    given = parser.parse_args()
    warnings.simplefilter("ignore")  # a typo upsets the fit, as it should
    counts = {}
    for design, varieties in product(DESIGNS, FORMULAS):
        trials = [
            remembered(
                f"typos-{given.method}-{design}-{varieties}-{number}",
                partial(one_trial, design, varieties, given.method, number),
            )
            for number in range(given.trials)
        ]
        counts[f"{design}, {varieties}"] = pd.DataFrame(trials).sum()
    table = pd.DataFrame(counts).T
    table.loc["all"] = table.sum()
    print_table(table.reset_index(names="design, varieties").to_dict("records"))


if __name__ == "__main__":
    main()
