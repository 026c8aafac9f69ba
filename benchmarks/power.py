"""How often each check flags a wrong model, and the true one: python benchmarks/power.py"""

import warnings
from collections.abc import Callable

import numpy as np
from common import machine, print_table, remembered, simulate

import cepstral_bayes as cb

ORDER_1 = {(0, 1): 0.2, (1, 0): 0.3}
TRUE = cb.Cepstral(1, ORDER_1)
ROWS, COLS = np.indices((20, 25)).reshape(2, -1)
ONE_PLOT = (ROWS == 8) & (COLS == 11)
# Each is fitted with a constant mean and Cepstral(1): the truth, what is done to it, the data sets.
CASES: dict[str, tuple[object, Callable[[np.ndarray], np.ndarray], int]] = {
    "true model": (TRUE, lambda y: y, 100),
    "rounded to 0.2 sd": (TRUE, lambda y: np.round(y * 5), 20),
    "order 3": (
        cb.Cepstral(3, ORDER_1 | {(3, 0): 0.25, (0, 3): -0.2, (2, 2): 0.15}),
        lambda y: y,
        20,
    ),
    "omitted trend": (TRUE, lambda y: y + 0.04 * COLS, 20),
    "lognormal, log sd 0.3": (TRUE, lambda y: np.exp(0.3 * y), 20),
    "noise of Student's t, 3 df": (
        TRUE,
        lambda y: y + 0.7 * np.random.default_rng(int(1e6 * abs(y[0]))).standard_t(3, len(y)),
        20,
    ),
    "constant 3 x 4 block": (
        TRUE,
        lambda y: np.where((ROWS // 3 == 2) & (COLS // 4 == 2), 0.0, y),
        20,
    ),
    "sd 1.5 times in a half": (TRUE, lambda y: y * np.where(COLS < 12, 1, 1.5), 20),
    "one plot off by 6 sds": (TRUE, lambda y: y + 6 * ONE_PLOT, 20),
}


def flagged(case: str) -> dict[str, str]:
    (truth, spoil, count), rng, found = CASES[case], np.random.default_rng(1), []
    for _ in range(count):
        data = simulate(truth, (20, 25), rng)
        model = cb.FieldModel("value ~ 1", data.assign(value=spoil(data["value"])), cb.Cepstral(1))
        idata = model.sample(
            99, tune=30, chains=1, random_seed=rng, compute_convergence_checks=False
        )
        p = cb.checks.posterior_predictive(model, idata, random_seed=rng)["p_value"].to_series()
        found.append(p <= 0.05)
    rates = zip(p.index, np.mean(found, axis=0), strict=True)
    return {"field": case, "data sets": count} | {name: f"{rate:.0%}" for name, rate in rates}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine())
    print_table([remembered(f"power {case}", lambda c=case: flagged(c)) for case in CASES])
