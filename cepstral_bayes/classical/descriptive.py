"""The periodogram, the sample acf, Moran's I, and the KL discrepancy between spectra."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft, special

from ..arrays import Array
from ..errors import ConvergenceWarning, InputError, warn
from ..ops.base import Tensor
from ..ops.cepstrum import as_pair
from ..ops.tape.function import Differentiated
from ..sampling.mode import find_mode
from ..solvers import empirical
from ..spectra import Spectrum
from ..spectra.defaults import require_spectrum, with_scale
from ..spectra.integrals import Unconstrained, half_plane, rule_for, typical_values, value_of

ACF_KINDS = ("unbiased", "biased", "tapered")


def require_kind(kind: str) -> None:
    if kind not in ACF_KINDS:
        raise InputError(f"The sample acf is one of {ACF_KINDS}; got {kind!r}.")


def _grid(field: ArrayLike, demean: bool) -> Array:
    values = np.ma.filled(np.ma.asarray(field, dtype=float), np.nan)
    if values.ndim != 2 or np.isinf(values).any() or np.isnan(values).all():
        raise InputError(
            f"Expected a 2-D grid of finite values, with NaN for gaps; got shape {values.shape}."
        )
    return values - np.nanmean(values) if demean else values


def periodogram(field: ArrayLike, *, demean: bool = True) -> xr.DataArray:
    """The periodogram at the Fourier frequencies, scaled so that its mean is the variance.

    It is |sum over cells s of y(s) exp(-i s . f)|² / n, over the n observed cells.
    """
    values = _grid(field, demean)
    coords = {
        f"{axis}_frequency": 2 * np.pi * fft.fftshift(fft.fftfreq(n))
        for axis, n in zip(("row", "col"), values.shape, strict=True)
    }
    return xr.DataArray(
        fft.fftshift(empirical.periodogram_values(values)), coords, list(coords), "periodogram"
    )


def sample_acf(
    field: ArrayLike,
    max_lag: int | tuple[int, int] | None = None,
    *,
    kind: str = "unbiased",
    demean: bool = True,
) -> xr.DataArray:
    """Sample autocovariances, with lag zero in the middle; zero at a lag with no pair.

    `kind` is "unbiased" (divided by each lag's pairs), "biased" (by the cells) or "tapered".
    """
    require_kind(kind)
    values = _grid(field, demean)
    longest = values.shape[0] - 1, values.shape[1] - 1
    lags = longest if max_lag is None else as_pair(max_lag, "max_lag")
    coords = {
        f"{axis}_lag": np.arange(-h, h + 1) for axis, h in zip(("row", "col"), lags, strict=True)
    }
    return xr.DataArray(empirical.autocovariances(values, lags, kind), coords, list(coords), "acf")


def moran(field: ArrayLike) -> pd.Series:
    """Moran's I with binary rook weights, and its two-sided test against normal white noise."""
    value, mean, variance = empirical.moran_moments(_grid(field, False))
    z = (value - mean) / np.sqrt(variance)
    p = 2 * special.ndtr(-abs(z))
    return pd.Series({"I": value, "expected": mean, "sd": np.sqrt(variance), "z": z, "p_value": p})


def _discrepancy(spectrum: Spectrum, truth: Spectrum) -> Tensor:
    """The mean over frequencies of log F + truth / F, as a tensor in the parameters of F."""
    rule = rule_for(spectrum, truth)
    down, across, weights = half_plane(rule, rule)
    log_density = spectrum.log_density(down, across)
    return (
        weights * (log_density + value_of(truth.density(down, across)) * pt.exp(-log_density))
    ).sum()


def kl(spectrum: Spectrum, truth: Spectrum) -> float:
    """The paper's discrepancy: the mean over frequencies of log F + truth / F."""
    require_spectrum(spectrum)
    require_spectrum(truth)
    return float(value_of(_discrepancy(spectrum, truth)))


def pseudo_true(spectrum: Spectrum, truth: Spectrum) -> pd.Series:
    """The values of `spectrum`'s free parameters that minimise `kl`: where estimates converge."""
    require_spectrum(truth)
    spectrum = with_scale(spectrum)
    free = Unconstrained.of(spectrum)
    vector = pt.tensor("vector", shape=(free.size,))
    # The optimiser's tolerances suit a log-likelihood, so scale this to one of 2,000 cells.
    discrepancy = _discrepancy(spectrum.with_values(**free.values(vector)), truth)
    objective = Differentiated(vector, -1000 * discrepancy)
    mode = find_mode(
        objective, free.vector(typical_values(spectrum, value_of(truth.acf(0)).item()))
    )
    if mode.remaining > 1e-4:
        warn(
            "The search for pseudo-true values did not converge. Simplify the spectrum.",
            ConvergenceWarning,
        )
    return pd.Series(free.natural(mode.point), free.labels(), name="pseudo_true")
