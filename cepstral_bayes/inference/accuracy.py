"""Measuring the errors that several methods share."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from ..arrays import Array
from ..errors import InputError
from ..ops.base import Tensor
from ..solvers.torus import wrap_correlation
from ..spectra import AR1, Cepstral, CustomSpectrum, Spectrum
from ..spectra.covariance import integrated_acf
from .density import TargetDensity
from .draw_solver import density_on_torus
from .likelihoods import Likelihood
from .results import flat
from .targets.target import GridOnTorus, Target

# If the log-likelihood's error has sd e over the posterior, no mean moves by more than e sds.
LARGEST_ERROR = 0.05
CHECKED_DRAWS = 24  # each costs an exact value, and this many estimate an sd to within 15%
LARGEST_WRAP = 0.2  # the largest false correlation that a torus may put between opposite edges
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


def sd_of(differences: Array | Sequence[float]) -> float:
    """The sample sd, which is infinite if there are under two values or any is not finite."""
    usable = np.size(differences) > 1 and np.isfinite(differences).all()
    return float(np.std(differences, ddof=1)) if usable else np.inf


def likelihood_error(
    density: TargetDensity, better: Sequence[Likelihood], points: Iterable[Array]
) -> float:
    """The sd over `points` of a density's log-likelihood less a better one."""
    reference = TargetDensity.of_closed_form(density.target, better)
    with np.errstate(invalid="ignore"):
        return sd_of(
            [
                density.function(point).log_likelihood - reference.function(point).log_likelihood
                for point in points
            ]
        )


def some_points(density: TargetDensity, posterior: xr.Dataset) -> list[Array]:
    """Some draws on the sampler's scale; none if the posterior lacks a variable."""
    names = [variable.name for variable in density.layout.variables]
    if not names or any(name not in posterior for name in names):
        return []
    length = posterior.sizes["draw"]
    points = []
    for position in spread(posterior.sizes["chain"] * length, CHECKED_DRAWS):
        values = {name: posterior[name].values[divmod(position, length)] for name in names}
        points.append(density.point_of(values))
    return points


def _some_parameters(target: Target, posterior: xr.Dataset) -> Array:
    if any(name not in posterior for name in target.parameter_shapes):
        return np.zeros((0, 0))
    parameters = flat(posterior, target.parameter_shapes)
    return parameters[spread(len(parameters), 12)]


def _distinct_spectra(target: Target) -> list[int]:
    """The position of one grid for each spectrum that can have values of its own."""
    if target.separate_spectra:
        return list(range(len(target.grids)))
    positions = {id(target.spectrum(index)): index for index in reversed(range(len(target.grids)))}
    return sorted(positions.values())


def roughness_at(target: Target, parameters: Array) -> float:
    """A cell's variance given all the other cells, as a share of its variance.

    For a spectrum f it is 1 / (mean(1 / f) acf(0)), with the mean over a mesh of frequencies. The
    least value over the grids is returned. A plain `Cepstral` or `AR1` spectrum is not measured.
    """
    mesh = np.linspace(-np.pi, np.pi, 17)[1:]

    def share(spectrum: Spectrum) -> Tensor:
        return 1 / pt.mean(1 / spectrum.density(mesh, mesh)) / spectrum.acf(0).sum()

    shares = [
        float(target.spectral_function(index, share)(parameters))
        for index in _distinct_spectra(target)
        if not isinstance(target.spectrum(index), Cepstral | AR1)
    ]
    return min(shares, default=1.0)


def require_precision(target: Target, mode: Array) -> None:
    """Refuse a mode at which rounding error would keep a sampler from moving.

    `mode` holds the spectra's parameters. A model with only one is let through, since a scale can
    be estimated even then.
    """
    if len(mode) > 1 and (roughness := roughness_at(target, mode)) < _LEAST_ROUGHNESS / 100:
        raise InputError(_TOO_SMOOTH.format(roughness))


def precision_errors(target: Target, posterior: xr.Dataset) -> Errors:
    """The errors of the acf itself: its rounding, and a custom spectrum's quadrature."""
    errors = Errors({}, [])
    parameters = _some_parameters(target, posterior)
    if not len(parameters):
        return errors
    if (roughness := roughness_at(target, parameters[0])) < _LEAST_ROUGHNESS:
        errors.faults.append(f"Estimates and sds may be wrong. {_TOO_SMOOTH.format(roughness)}")
    quadrature = [
        _quadrature_error(target, index, parameters)
        for index in _distinct_spectra(target)
        if any(map(_is_custom, target.spectrum(index)._terms))
    ]
    if quadrature:
        errors.attrs["quadrature_error"] = max(quadrature)
    if max(quadrature, default=0.0) > _LARGEST_QUADRATURE_ERROR:
        errors.faults.append(
            f"The custom spectrum's acf is off by {max(quadrature):.2g} of the variance: it has a "
            "sharp peak away from frequencies 0 and pi. Broaden the peak."
        )
    return errors


def _quadrature_error(target: Target, index: int, parameters: Array) -> float:
    """The largest change in a grid's acf under a finer rule, as a share of the variance."""
    rows, cols = (min(n - 1, 32) for n in target.grids[index].shape)

    def difference(spectrum: Spectrum) -> Tensor:
        terms = list(filter(_is_custom, spectrum._terms))
        used, finer = (sum(integrated_acf(term, (rows, cols), k) for term in terms) for k in (1, 2))
        return pt.abs(used - finer).max() / pt.max(finer)

    return float(max(map(target.spectral_function(index, difference), parameters)))


def _is_custom(term: Sequence[Spectrum]) -> bool:
    return any(isinstance(factor, CustomSpectrum) for factor in term)


def wrap_errors(target: Target, tori: Sequence[GridOnTorus], posterior: xr.Dataset) -> Errors:
    """The largest false correlation that a torus puts between opposite edges of its grid."""
    if not tori or not len(parameters := _some_parameters(target, posterior)):
        return Errors({}, [])
    wrap = 0.0
    paddings = []
    for index, shape, torus in tori:
        density = target.spectral_function(index, partial(density_on_torus, torus))
        wraps = [wrap_correlation(density(draw), torus, shape) for draw in parameters]
        wrap = max(wrap, float(np.median(wraps)))
        paddings.append(f"{torus[0] - shape[0]} x {torus[1] - shape[1]}")
    return wrap_verdict(wrap, ", ".join(paddings))


def wrap_verdict(wrap: float, padding: str) -> Errors:
    errors = Errors({"wrap_correlation": wrap, "padding": padding}, [])
    if wrap > LARGEST_WRAP:
        errors.faults.append(
            f"The torus joins opposite edges of the grid with a correlation of {wrap:.2f}, as the "
            f"range is long beside the padding ({padding}). Pass a larger padding=."
        )
    return errors
