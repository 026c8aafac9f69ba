"""Intervals and biases by simulation: the sandwich, Lemma 4.2, and the torus sampler."""

import warnings

import numpy as np
from common import STRAW_THETA, machine, print_table, remembered, simulate
from scipy import fft, stats

import cepstral_bayes as cb
from cepstral_bayes.solvers.torus import torus_frequencies
from cepstral_bayes.spectra.integrals import value_of

THETA = {(0, 0): -0.3, (0, 1): 0.2, (1, -1): -0.1, (1, 0): 0.4, (1, 1): 0.15}
NOISES = {"normal": stats.norm(), "gamma(2)": stats.gamma(2), "exponential": stats.expon()}


def sandwich(name: str, replicates: int = 300, side: int = 40) -> dict[str, object]:
    """Linear fields, filtered from white noise that may be skewed and heavy-tailed."""
    noise, rng, torus = NOISES[name], np.random.default_rng(1), (side + 40,) * 2
    gain = np.sqrt(value_of(cb.Cepstral(1, THETA).density(*torus_frequencies(torus))))
    inside: dict[str, list] = {"observed": [], "sandwich": []}
    for _ in range(replicates):
        white = (noise.rvs(torus, random_state=rng) - noise.mean()) / noise.std()
        field = fft.irfft2(fft.rfft2(white) * gain, torus)[:side, :side]
        fit = cb.classical.estimate(cb.FieldModel("value ~ 1", field, cb.Cepstral(1)))
        for kind, found in inside.items():
            errors = np.sqrt(np.diag(fit.covariance(kind)))[:5]
            found.append(np.abs(fit.theta.values - list(THETA.values())) < 1.96 * errors)
    return {"noise": name, "excess kurtosis": float(noise.stats("k"))} | {
        f"{kind}: {label}": f"{np.mean(np.array(found)[:, part]):.1%}"
        for kind, found in inside.items()
        for label, part in [("scale", 0), ("others", slice(1, None))]
    }


def edge_bias(side: int, replicates: int = 4000) -> dict[str, object]:
    """N times the relative bias at lag (1, 1), which Lemma 4.2 puts at -2 for the biased acf."""
    truth, rng, torus = cb.Cepstral(1, THETA), np.random.default_rng(side), (side + 24,) * 2
    gain = np.sqrt(value_of(truth.density(*torus_frequencies(torus))))
    wanted, found = value_of(truth.acf(1))[2, 2], {"biased": [], "unbiased": []}
    for _ in range(replicates):
        field = fft.irfft2(fft.rfft2(rng.standard_normal(torus)) * gain, torus)[:side, :side]
        for kind, values in found.items():
            acf = cb.classical.sample_acf(field, 1, kind=kind, demean=False)
            values.append(side * (acf.values[2, 2] / wanted - 1))
    return {"N": side} | {k: f"{np.mean(v):.2f} ± {stats.sem(v):.2f}" for k, v in found.items()}


def torus(replicate: int, side: int = 128) -> list[float]:
    """A long range with a nugget, a third of it under round clouds."""
    rng = np.random.default_rng(replicate)
    free = {(1, 0): STRAW_THETA[1, 0], (1, 1): 0.1}
    truth = cb.AR1((0.9, 0.8)) * cb.Cepstral(1, free) + cb.Nugget(0.5)
    field = simulate(truth, (side, side), rng)["value"].to_numpy().reshape(side, side)
    hidden, (rows, cols) = np.zeros(field.shape, bool), np.indices(field.shape)
    while hidden.mean() < 1 / 3:
        hidden |= np.hypot(rows - side * rng.random(), cols - side * rng.random()) < 8
    spectrum = cb.AR1() * cb.Cepstral(1) + cb.Nugget()
    model = cb.FieldModel("value ~ 1", np.where(hidden, np.nan, field), spectrum)
    idata = model.sample(400, chains=1, random_seed=replicate)
    assert idata.attrs["solver"] == "torus"
    values = {name: p.value for name, p in truth.parameters.items() if not p.hyper} | {"beta": 0}
    ranks = np.hstack([(idata.posterior[n] < v).mean(("chain", "draw")) for n, v in values.items()])
    found = model.predict(idata, max_draws=60)
    covered = ((found["lower"] < field) & (field < found["upper"])).values[hidden]
    return [np.mean(np.abs(ranks - 0.5) < 0.475), covered.mean(), idata.attrs["wrap_correlation"]]


def main() -> None:
    warnings.simplefilter("ignore", cb.errors.ConvergenceWarning)
    print(machine())
    print_table([remembered(f"sandwich {name}", lambda n=name: sandwich(n)) for name in NOISES])
    print_table([remembered(f"edge {side}", lambda n=side: edge_bias(n)) for side in (10, 20, 40)])
    found = np.array([remembered(f"torus {i}", lambda i=i: torus(i)) for i in range(16)])
    names = ["parameters covered", "gaps covered", "wrap correlation"]
    pairs = zip(names, found.T, strict=True)
    print_table([{name: f"{v.mean():.3f} ± {stats.sem(v):.3f}" for name, v in pairs}])


if __name__ == "__main__":
    main()
