"""Signal extraction: recover a smooth image from a noisy copy with a hole in it."""

import numpy as np
import pymc as pm
import xarray as xr

import cepstral_bayes as cb


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """A signal, and what is seen of it."""
    spectrum = cb.AR1((0.85, 0.85)) * cb.Cepstral(1, {(1, 1): 0.2})
    signal = pm.draw(cb.GaussianField.dist(spectrum, shape=(20, 20)), random_seed=1)
    seen = signal + np.random.default_rng(1).normal(0, 0.7, signal.shape)
    seen[8:11, 5:8] = np.nan
    return signal, seen


def extract(seen: np.ndarray, draws: int = 1000) -> xr.Dataset:
    spectrum = cb.AR1() * cb.Cepstral(1, prior_scale="learned") + cb.Nugget()
    model = cb.FieldModel("value ~ 1", seen, spectrum)
    return model.predict(model.sample(draws, random_seed=1))


if __name__ == "__main__":
    signal, seen = simulate()
    parts = extract(seen)
    for name, estimate in {"data": seen, "extracted": parts["trend"] + parts["signal"]}.items():
        print(f"RMSE of the {name}: {np.sqrt(np.nanmean((estimate - signal) ** 2)):.2f}")
