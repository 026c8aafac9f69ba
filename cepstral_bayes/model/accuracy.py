"""Measuring the error of whatever approximations a fit used."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from ..errors import ApproximationWarning, InputError
from ..ops.base import Tensor
from ..solvers.algebra import Array
from ..solvers.torus import TOLERANCE, wrap_correlation
from ..spectra import AR1, Cepstral, CustomSpectrum, Spectrum
from ..spectra.covariance import integrated_acf
from .draws import Draws, spectral_function, torus_density
from .likelihoods import Likelihood
from .plan import LARGEST_ERROR, WINDOWS, Plan, likelihood_error

CHECKED_DRAWS = 24
LARGEST_WRAP = 0.2
# An acf is good to some 1e-14 of the variance. Rounding then shows in a cell's variance given the
# others once that is this share of the variance, and swamps it a hundred times lower.
_LEAST_ROUGHNESS = 1e-10
_TOO_SMOOTH = (
    "The field is so smooth that its covariance is singular to working precision: a cell's "
    "neighbours leave only {:.0e} of its variance. Add Nugget() with a small fixed sigma, or fix a "
    "lower smoothness, as in Matern(smoothness=1.5)."
)


def points_of(plan: Plan, idata: xr.DataTree) -> Array | None:
    """Some of a posterior's draws on the sampler's scale, if the solver's error needs them."""
    if plan.solver not in ("window", "whittle"):
        return None
    posterior, target = idata["posterior"].dataset, plan.target
    if any(rv.name not in posterior for rv in target.sampled):
        return None
    picks = np.linspace(0, posterior.sizes["draw"] - 1, CHECKED_DRAWS).astype(int)
    return np.array(
        [
            target.point({rv.name: posterior[rv.name].values[0, i] for rv in target.sampled})
            for i in picks
        ]
    )


def solver_error(plan: Plan, points: Array | None) -> dict[str, Any]:
    """The solver, and the most that its error could move a posterior mean, in sds."""
    attrs: dict[str, Any] = {"solver": plan.name}
    if plan.solver in ("torus", "latent"):
        return attrs
    if plan.solver == "exact":
        return attrs | {"solver_error": 0.0}
    if plan.solver == "window":
        attrs["window"] = plan.window
    if points is None or len(points) < 2:
        return attrs | {"solver_error": plan.error_at_peak}
    points = points[np.unique(np.linspace(0, len(points) - 1, CHECKED_DRAWS).astype(int))]
    better: Sequence[Likelihood]
    if plan.solver == "window":
        better = plan.window_likelihoods(WINDOWS[plan.window])
    elif plan.exact_is_affordable:
        better = plan.exact_likelihoods()
    elif not plan.why_not_windows():
        better = plan.window_likelihoods(max(WINDOWS))
    else:
        return attrs | {"solver_error": np.nan}
    return attrs | {"solver_error": likelihood_error(plan.target, better, points)}


def _roughness(plan: Plan, parameters: Array) -> float:
    """A cell's variance given all others, as a share of the variance: the least over the sites."""
    problem, mesh = plan.problem, np.linspace(-np.pi, np.pi, 17)[1:]
    if plan.solver not in ("exact", "window") or isinstance(problem.spectrum, Cepstral | AR1):
        return 1.0

    def share(spectrum: Spectrum) -> list[Tensor]:
        return [1 / pt.mean(1 / spectrum.density(mesh, mesh)) / spectrum.acf(0).sum()]

    sites = range(len(problem.sites) if problem.per_site else 1)
    return min(float(spectral_function(problem, i, share)(parameters)[0]) for i in sites)


def require_precision(plan: Plan, peak: dict[str, Array]) -> None:
    """Refuse a peak where rounding error would hold a sampler still. A scale alone can be found."""
    if not plan.problem.per_site and sum(map(np.size, peak.values())) <= 1:
        return
    roughness = _roughness(plan, np.concatenate([np.ravel(value) for value in peak.values()]))
    if roughness < _LEAST_ROUGHNESS / 100:
        raise InputError(_TOO_SMOOTH.format(roughness))


def review(plan: Plan, idata: xr.DataTree) -> None:
    """Record the remaining approximations' errors in `idata`, and warn of any that matter."""
    found: dict[str, Any] = {}
    faults = []
    error = idata.attrs.get("solver_error", 0.0)
    if plan.solver == "window" and error > LARGEST_ERROR:
        faults.append(
            f"Even at a window of {plan.window}, the solver's error could move a posterior mean by "
            f'{error:.2g} sd. The range is long beside the window: use solver="auto" on a grid in '
            "memory."
        )
    if plan.solver == "exact" and error > LARGEST_ERROR:
        faults.append(
            f"The surrogate's error could move a posterior mean by {error:.2g} sd, as sampling was "
            "interrupted before it could be mended. Sample again."
        )
    if plan.solver == "whittle" and not error <= 2:
        size = (
            f"could move a posterior mean by {error:.2g} sd"
            if np.isfinite(error)
            else "could not be measured"
        )
        faults.append(f'The Whittle likelihood\'s error {size}. Use solver="auto".')
    custom = any(isinstance(part, CustomSpectrum) for part in plan.problem.spectrum._components)
    on_torus = plan.solver in ("torus", "latent")
    if all(
        name in idata["posterior"]
        for name in ["beta", *plan.problem.design.effects, *plan.problem.free_shapes]
    ):
        draws = Draws(plan, idata)
        chosen = draws.parameters[draws.thinned(12).ravel()]
        if custom or on_torus:
            found = _torus_error(plan, chosen) if on_torus else _quadrature_error(plan, chosen)
        if (roughness := _roughness(plan, chosen[0])) < _LEAST_ROUGHNESS:
            faults.append(f"Estimates and sds may be wrong. {_TOO_SMOOTH.format(roughness)}")
    if found.get("wrap_correlation", 0.0) > LARGEST_WRAP:
        faults.append(
            "The torus joins opposite edges of the grid with a correlation of "
            f"{found['wrap_correlation']:.2f}, as the range is long beside the padding "
            f"({found['padding']}). Pass a larger padding=."
        )
    if found.get("quadrature_error", 0.0) > 1e-6:
        faults.append(
            f"The custom spectrum's acf is off by {found['quadrature_error']:.2g} of the "
            "variance: it has a sharp peak away from frequencies 0 and pi. Broaden the peak."
        )
    for holder in (idata, idata["posterior"]):
        holder.attrs.update(found)
    for fault in faults:
        warnings.warn(fault, ApproximationWarning, stacklevel=4)


def _torus_error(plan: Plan, parameters: Array) -> dict[str, Any]:
    wraps, paddings = [], []
    for index, site in enumerate(plan.problem.sites):
        torus = plan.torus(site)
        density = torus_density(plan.problem, index, torus)
        wraps.append(
            np.median([wrap_correlation(density(p)[0], torus, site.shape) for p in parameters])
        )
        paddings.append(f"{torus[0] - site.shape[0]} x {torus[1] - site.shape[1]}")
    found = {"wrap_correlation": float(max(wraps)), "padding": ", ".join(paddings)}
    return found | ({"solver_tolerance": TOLERANCE} if plan.solver == "torus" else {})


def _quadrature_error(plan: Plan, parameters: Array) -> dict[str, Any]:
    rows, cols = (min(n - 1, 32) for n in plan.problem.sites[0].shape)

    def error(spectrum: Spectrum) -> list[Tensor]:
        terms = [
            term for term in spectrum._terms if any(isinstance(f, CustomSpectrum) for f in term)
        ]
        used, finer = (sum(integrated_acf(term, (rows, cols), k) for term in terms) for k in (1, 2))
        return [pt.abs(used - finer).max() / pt.max(finer)]

    function = spectral_function(plan.problem, 0, error)
    return {"quadrature_error": float(max(function(p)[0] for p in parameters))}
