"""Measuring the errors that several methods share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from ..errors import InputError
from ..ops.base import Tensor
from ..problem.problem import Problem
from ..solvers.algebra import Array
from ..solvers.torus import wrap_correlation
from ..spectra import AR1, Cepstral, CustomSpectrum, Spectrum
from ..spectra.covariance import integrated_acf
from .density import Target
from .draw_solver import DrawSolver
from .likelihoods import Likelihood
from .results import flat

# If the log-likelihood's error has sd e over the posterior, no mean moves by more than e sds.
LARGEST_ERROR = 0.05
CHECKED_DRAWS = 24  # each costs an exact value; this many give an error's sd to 15%
LARGEST_WRAP = 0.2  # a false correlation between opposite edges
_LARGEST_QUADRATURE_ERROR = 1e-6  # as a share of the variance
# An acf is good to some 1e-14 of the variance. Rounding then shows in a cell's variance given the
# others once that is this share of the variance, and swamps it a hundred times lower.
_LEAST_ROUGHNESS = 1e-10
_TOO_SMOOTH = (
    "The field is so smooth that its covariance is singular to working precision: a cell's "
    "neighbours leave only {:.0e} of its variance. Add Nugget() with a small fixed sigma, or fix a "
    "lower smoothness, as in Matern(smoothness=1.5)."
)


class Errors(NamedTuple):
    """The measured errors of a method's approximations."""

    attrs: dict[str, Any]  # for the result
    faults: list[str]  # a sentence for each error that is large enough to matter


def spread(length: int, count: int) -> np.ndarray:
    """At most `count` evenly spread positions."""
    return np.unique(np.linspace(0, length - 1, count).astype(int))


def sd_of(differences: Any) -> float:
    usable = np.size(differences) > 1 and np.isfinite(differences).all()
    return float(np.std(differences, ddof=1)) if usable else np.inf


def likelihood_error(target: Target, better: Sequence[Likelihood], points: Any) -> float:
    """The sd over `points` of a target's log-likelihood less a better one."""
    reference = Target(target.problem, better)
    with np.errstate(invalid="ignore"):
        return sd_of(
            [
                target.function(point).log_likelihood - reference.function(point).log_likelihood
                for point in points
            ]
        )


def some_points(target: Target, posterior: xr.Dataset) -> list[Array]:
    """Some draws on the sampler's scale; none if the posterior lacks a variable."""
    names, length = [rv.name for rv in target.sampled], posterior.sizes["draw"]
    if not names or any(name not in posterior for name in names):
        return []
    picks = spread(posterior.sizes["chain"] * length, CHECKED_DRAWS)
    return [target.point({n: posterior[n].values[divmod(i, length)] for n in names}) for i in picks]


def _some_parameters(problem: Problem, posterior: xr.Dataset) -> Array:
    if any(name not in posterior for name in problem.free_shapes):
        return np.zeros((0, 0))
    parameters = flat(posterior, problem.free_shapes)
    return parameters[spread(len(parameters), 12)]


def roughness_at(problem: Problem, parameters: Array) -> float:
    """A cell's variance given all others, as a share of the variance: the least over the sites."""
    if isinstance(problem.spectrum, Cepstral | AR1):
        return 1.0
    mesh = np.linspace(-np.pi, np.pi, 17)[1:]

    def share(spectrum: Spectrum) -> Tensor:
        return 1 / pt.mean(1 / spectrum.density(mesh, mesh)) / spectrum.acf(0).sum()

    sites = range(len(problem.sites) if problem.per_site else 1)
    return min(float(problem.spectral_function(i, share)(parameters)) for i in sites)


def require_precision(problem: Problem, mode: Array) -> None:
    """Refuse a mode where rounding error would hold a sampler still. A scale alone can be found."""
    if len(mode) > 1 and (roughness := roughness_at(problem, mode)) < _LEAST_ROUGHNESS / 100:
        raise InputError(_TOO_SMOOTH.format(roughness))


def precision_errors(problem: Problem, posterior: xr.Dataset) -> Errors:
    """The errors of the acf itself: its rounding, and a custom spectrum's quadrature."""
    parameters, faults = _some_parameters(problem, posterior), []
    if len(parameters) and (roughness := roughness_at(problem, parameters[0])) < _LEAST_ROUGHNESS:
        faults.append(f"Estimates and sds may be wrong. {_TOO_SMOOTH.format(roughness)}")
    if not (len(parameters) and any(map(_is_custom, problem.spectrum._terms))):
        return Errors({}, faults)
    rows, cols = (min(n - 1, 32) for n in problem.sites[0].shape)

    def difference(spectrum: Spectrum) -> Tensor:
        terms = list(filter(_is_custom, spectrum._terms))
        used, finer = (sum(integrated_acf(term, (rows, cols), k) for term in terms) for k in (1, 2))
        return pt.abs(used - finer).max() / pt.max(finer)

    function = problem.spectral_function(0, difference)
    error = float(max(map(function, parameters)))
    if error > _LARGEST_QUADRATURE_ERROR:
        faults.append(
            f"The custom spectrum's acf is off by {error:.2g} of the variance: it has a sharp peak "
            "away from frequencies 0 and pi. Broaden the peak."
        )
    return Errors({"quadrature_error": error}, faults)


def _is_custom(term: Sequence[Spectrum]) -> bool:
    return any(isinstance(factor, CustomSpectrum) for factor in term)


def wrap_errors(problem: Problem, tori: Sequence[tuple[int, int]], posterior: xr.Dataset) -> Errors:
    """The false correlation that each site's torus puts between the edges of its grid."""
    if not len(parameters := _some_parameters(problem, posterior)):
        return Errors({}, [])
    wrap, paddings = 0.0, []
    for index, (site, torus) in enumerate(zip(problem.sites, tori, strict=True)):
        density = problem.spectral_function(index, DrawSolver(site.observed, torus).covariance)
        wraps = [wrap_correlation(density(p), torus, site.shape) for p in parameters]
        wrap = max(wrap, float(np.median(wraps)))
        paddings.append(f"{torus[0] - site.shape[0]} x {torus[1] - site.shape[1]}")
    return wrap_verdict(wrap, ", ".join(paddings))


def wrap_verdict(wrap: float, padding: str) -> Errors:
    errors = Errors({"wrap_correlation": wrap, "padding": padding}, [])
    if wrap > LARGEST_WRAP:
        errors.faults.append(
            f"The torus joins opposite edges of the grid with a correlation of {wrap:.2f}, as the "
            f"range is long beside the padding ({padding}). Pass a larger padding=."
        )
    return errors
