"""The covariance between layers as a function of their dates, with the cells as replicates."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...arrays import Array
from ..io.dates import Times

# The parameters are logs. The first five are the variances of a nugget, an exponential, a Matern
# 3/2 and two annual harmonics, relative to the layers' own variance. The last two are lengths,
# relative to the usual step between dates.
_PRIOR_MEANS = np.log([0.05, 0.3, 0.3, 0.1, 0.03, 4.0, 4.0])
_PRIOR_SDS = np.array([3.0, 3.0, 3.0, 3.0, 3.0, 1.5, 1.5])
_TERMS = 5
_REPLICATES = 10  # The cells count as only this many replicates: they are far from independent.
_STARTS = (0.0, 1.5)  # the lengths' logs are also tried this far above their prior means


def contrast_precision(covariance: Array) -> Array:
    """The precision of layers that share a pattern, of which nothing is assumed.

    With C the covariance (layer, layer) and 1 a vector of ones, it is

        P = C⁻¹ − C⁻¹ 1 1′ C⁻¹ / (1′ C⁻¹ 1)

    So P 1 = 0, and only differences between layers count.
    """
    inverse = np.linalg.inv(covariance)
    sums = inverse.sum(axis=0)
    return inverse - np.outer(sums, sums) / sums.sum()


def _parts(parameters: Array, times: Times, step: float) -> Array:
    """The kernel's five terms, then its derivatives in log l₁ and log l₂: (7, layer, layer)."""
    apart = np.abs(times.places[:, None] - times.places)
    short, smooth = (apart / (step * np.exp(log_length)) for log_length in parameters[_TERMS:])
    turns = 2 * np.pi * apart / (times.year or np.inf)
    shapes = [np.eye(len(apart)), np.exp(-short), (1 + smooth) * np.exp(-smooth)]
    shapes += [np.cos(turns), np.cos(2 * turns)]
    terms = np.exp(parameters[:_TERMS, None, None]) * shapes
    _, exponential, matern, *_ = terms
    return np.array([*terms, exponential * short, matern * smooth**2 / (1 + smooth)])


class TimeKernel(NamedTuple):
    """The covariance between two layers that are t apart, which is `variance` times

        a₀ [t = 0] + a₁ exp(−t / l₁) + a₂ (1 + t / l₂) exp(−t / l₂)
        + a₃ cos(2π t / year) + a₄ cos(4π t / year)

    `parameters` holds the logs of a₀ to a₄, then those of l₁ / step and l₂ / step. The manual's
    constant c is left out, because `contrast_precision` removes it.
    """

    parameters: Array
    step: float
    variance: float

    @classmethod
    def learn(cls, scatter: Array, times: Times) -> "TimeKernel":
        """Fit the kernel by restricted maximum likelihood, with a normal prior on its parameters.

        `scatter` (layer, layer) holds the mean products of the layers' values. With C the kernel
        before it is multiplied by `variance`, and P its `contrast_precision`, the fit minimises

            _REPLICATES (log det C + log 1′C⁻¹1 + tr(P scatter) / variance) + Σ z²

        where z are the parameters' distances from their prior means, in prior sds.
        """
        count = len(scatter)
        variance = (np.trace(scatter) - scatter.mean() * count) / max(count - 1, 1)
        steps = np.diff(np.unique(times.places))
        step = float(np.median(steps)) if len(steps) else 1.0
        if not variance > 0:
            return cls(_PRIOR_MEANS, step, 1e-30)

        def deviance(parameters: Array) -> tuple[float, Array]:
            parts = _parts(parameters, times, step)
            kernel = parts[:_TERMS].sum(axis=0) + 1e-9 * np.eye(count)
            precision = contrast_precision(kernel)
            log_det = np.linalg.slogdet(kernel).logabsdet + np.log(np.linalg.inv(kernel).sum())
            weighted = precision @ scatter / variance
            slopes = np.tensordot(parts, precision - weighted @ precision, 2)
            scores = (parameters - _PRIOR_MEANS) / _PRIOR_SDS
            value = _REPLICATES * (log_det + np.trace(weighted)) + scores @ scores
            return value, _REPLICATES * slopes + 2 * scores / _PRIOR_SDS

        bounds = np.transpose([_PRIOR_MEANS - 4 * _PRIOR_SDS, _PRIOR_MEANS + 3 * _PRIOR_SDS])
        fits = [
            optimize.minimize(deviance, start, jac=True, method="L-BFGS-B", bounds=bounds)
            for start in (_PRIOR_MEANS + np.r_[np.zeros(_TERMS), more, more] for more in _STARTS)
        ]
        return cls(min(fits, key=lambda fit: fit.fun).x, step, float(variance))

    def between(self, times: Times) -> Array:
        """The covariance (layer, layer) at these times. Layers with no order get a nugget alone."""
        nugget = np.eye(len(times.places))
        if not times.ordered:
            return self.variance * nugget
        kernel = _parts(self.parameters, times, self.step)[:_TERMS].sum(axis=0)
        return self.variance * (kernel + 1e-9 * nugget)
