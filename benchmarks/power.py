"""How often each predictive check flags a wrong model, and the true one, at p <= 0.05."""

import numpy as np
from common import machine, print_table, remembered, simulate

import cepstral_bayes as cb

ORDER_1 = {(0, 1): 0.2, (1, 0): 0.3}
# Each is fitted with a constant mean and Cepstral(1): the truth, its col slope, the data sets.
CASES = {
    "true model": (cb.Cepstral(1, ORDER_1), 0.0, 200),
    "order 3": (cb.Cepstral(3, ORDER_1 | {(3, 0): 0.25, (0, 3): -0.2, (2, 2): 0.15}), 0.0, 50),
    "omitted trend": (cb.Cepstral(1, ORDER_1), 0.04, 50),
}


def flagged(case: str) -> dict[str, str]:
    (truth, slope, count), rng, found = CASES[case], np.random.default_rng(1), []
    for _ in range(count):
        data = simulate(truth, (20, 25), rng, (0, 0, slope))
        model = cb.FieldModel("value ~ 1", data, cb.Cepstral(1))
        idata = model.sample(99, chains=1, random_seed=rng, compute_convergence_checks=False)
        found.append(cb.checks.posterior_predictive(model, idata, random_seed=rng)["p_value"])
    rates = np.mean(np.array(found) <= 0.05, axis=0)
    names = found[0]["check"].values.tolist()
    return {"field": case, "data sets": count} | {
        name: f"{rate:.1%}" for name, rate in zip(names, rates, strict=True)
    }


if __name__ == "__main__":
    print(machine())
    print_table([remembered(f"power {case}", lambda c=case: flagged(c)) for case in CASES])
