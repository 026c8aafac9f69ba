"""Prior and posterior predictive checks that can see spatial misfit."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..errors import ApproximationWarning, InputError, require_count
from ..model import FieldModel
from ..model.draws import Draws, SiteDraws
from ..model.prediction import by_site
from ..model.simulation import prior_draws, replicate
from ..progress import available_cores, each
from ..solvers.algebra import Array
from ..solvers.empirical import moran_moments
from .statistics import Statistics

_USUAL_REPLICATES, _FEWEST, _FIELDS_KEPT = 400, 39, 11


def posterior_predictive(
    model: FieldModel,
    idata: xr.DataTree,
    statistics: Mapping[str, Callable[[Array], Any]] | None = None,
    *,
    replicates: int | None = None,
    random_seed: Any = 0,
    progressbar: bool = True,
) -> xr.DataTree:
    """Compare the data with replicated fields: new fields, drawn under posterior parameters.

    Parameters
    ----------
    model, idata
    statistics : dict, optional
        Your own, by name. Each takes a 2-D response with NaN in the gaps.
    replicates : int, optional
        By default 400, fewer on large grids.

    Returns
    -------
    DataTree
        ``p_value`` at the root has one entry a check: the share of replicates whose largest
        standardised departure exceeds the data's. Each check has a group with ``observed``,
        ``replicated``, a 95% envelope (``lower``, ``upper``) and pointwise upper-tail ``p_value``.
        The checks are variogram, acf, periodogram (log, binned), row_means, col_means and trend,
        all of least-squares residuals, and moran, of whitened residuals. The group ``fields``
        holds the data and a few ``replicated_fields``.
    """
    return _check(
        Draws(model._plan, idata),
        statistics or {},
        replicates,
        np.random.default_rng(random_seed),
        progressbar,
    )


def prior_predictive(
    model: FieldModel,
    statistics: Mapping[str, Callable[[Array], Any]] | None = None,
    *,
    replicates: int | None = None,
    random_seed: Any = 0,
    progressbar: bool = True,
) -> xr.DataTree:
    """As `posterior_predictive`, under parameters drawn from the priors."""
    require_count("replicates", replicates or _USUAL_REPLICATES, 1)
    rng = np.random.default_rng(random_seed)
    draws = Draws(
        model._plan, prior_draws(model._problem, replicates or _USUAL_REPLICATES, rng), "prior"
    )
    return _check(draws, statistics or {}, replicates, rng, progressbar)


def _morans(view: SiteDraws, i: int, rng: np.random.Generator) -> tuple[float, float]:
    """Moran's I of the data's whitened residuals, and of a replicate's, which are white noise."""
    site = view.site
    if view.plan.solver != "latent":
        white = view.covariance(i).solver.whiten(site.response - view.trend(i), rng)
    elif view.draws.group == "posterior":
        white = view.latent_noise(i)[: site.shape[0], : site.shape[1]]
    else:
        return np.nan, np.nan
    observed, fresh = (
        moran_moments(np.where(site.observed, x, np.nan))[0]
        for x in (white, rng.standard_normal(site.shape))
    )
    return observed, fresh


def _check_site(
    view: SiteDraws, chosen: Any, own: Any, rng: np.random.Generator, shown: bool
) -> dict[str, xr.Dataset]:
    site, measure = view.site, Statistics(view.draws.problem, view.site, own)

    def one(job: tuple[int, tuple[int, np.random.Generator]]) -> Any:
        number, (i, own_rng) = job
        response = replicate(view, i, own_rng)
        if not np.isfinite(response[site.observed]).all():
            return None  # a prior can give a spectrum beyond working precision
        kept = response if number % max(1, len(chosen) // _FIELDS_KEPT) == 0 else None
        return measure(response), _morans(view, i, own_rng), kept

    jobs = list(enumerate(zip(chosen, rng.spawn(len(chosen)), strict=True)))
    threads = available_cores() if site.response.size > 1000 and not own else 1
    results = [found for found in each(one, jobs, "Replicating", shown, threads) if found]
    if len(results) < len(jobs):
        if len(results) < 2:
            raise InputError("The priors give spectra beyond working precision. Narrow them.")
        warnings.warn(
            f"{len(jobs) - len(results)} replicates overflowed and were left out.",
            ApproximationWarning,
            stacklevel=4,
        )
    groups = {}
    for name, observed in measure(site.response).items():
        replicated = measure.labelled(name, np.array([found[0][name] for found in results]))
        groups[name] = xr.Dataset(
            {"observed": (replicated.dims[1:], observed), "replicated": replicated}
        )
    morans = np.array([found[1] for found in results])
    groups["moran"] = xr.Dataset(
        {"observed": ("replicate", morans[:, 0]), "replicated": ("replicate", morans[:, 1])}
    )
    fields = np.array(
        [found[2] for found in results if found[2] is not None][:_FIELDS_KEPT]
    ).reshape(-1, *site.shape)
    groups["fields"] = xr.Dataset(
        {
            "observed": (("row", "col"), site.response),
            "replicated_fields": (("field", "row", "col"), fields),
        },
        site.grid.coords,
    )
    return {
        name: group.assign_coords(replicate=np.arange(len(results)))
        if "replicate" in group.dims
        else group
        for name, group in groups.items()
    }


def _judge(group: xr.Dataset) -> float:
    """Add the envelope and pointwise p-values to a check, and return its overall p-value."""
    replicated = group["replicated"].transpose("replicate", ...)
    observed = group["observed"].broadcast_like(replicated).transpose(*replicated.dims).values
    values, dims = replicated.values, replicated.dims[1:]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # lags and lines that have no cells
        lower, median, upper = np.nanquantile(values, [0.025, 0.5, 0.975], axis=0)
        above = np.mean((values > observed) + 0.5 * (values == observed), axis=0)
        # The data join the replicates in setting the scale, so that all are exchangeable.
        pooled = np.concatenate([values, observed[:1]])
        centre, spread = np.nanmean(pooled, axis=0), np.nanstd(pooled, axis=0)
        spread = np.where(spread > 1e-9 * np.nanmax(spread), spread, np.nan)
        theirs, ours = (
            np.nanmax(np.abs((x - centre) / spread).reshape(len(x), -1), axis=1)
            for x in (values, observed)
        )
    group.update(
        {
            "lower": (dims, lower),
            "median": (dims, median),
            "upper": (dims, upper),
            "p_value": (dims, np.where(np.isnan(median), np.nan, above)),
        }
    )
    known = np.isfinite(theirs + ours)
    return (
        float((1 + np.sum(theirs[known] >= ours[known])) / (1 + known.sum()))
        if known.any()
        else np.nan
    )


def _check(
    draws: Draws, own: Any, replicates: int | None, rng: np.random.Generator, shown: bool
) -> xr.DataTree:
    views = [SiteDraws(draws, i) for i in range(len(draws.problem.sites))]
    count = (
        max(_FEWEST + 1, min(view.budget(_USUAL_REPLICATES) for view in views))
        if replicates is None
        else replicates
    )
    chosen = draws.thinned(count).ravel()
    if replicates is None and count < min(_USUAL_REPLICATES, len(draws)):
        warnings.warn(
            f"Thinned to {len(chosen)} replicates on this large grid. replicates= sets this.",
            ApproximationWarning,
            stacklevel=3,
        )
    sites = [_check_site(view, chosen, own, rng, shown) for view in views]
    groups = {name: by_site(draws.problem, [site[name] for site in sites]) for name in sites[0]}
    p_values = {name: _judge(group) for name, group in groups.items() if name != "fields"}
    root = xr.Dataset(
        {"p_value": ("check", list(p_values.values()))},
        {"check": list(p_values)},
        {"kind": draws.group, "replicates": len(chosen)},
    )
    if draws.problem.raster is not None:
        root.attrs["extent"] = "the central block of a streamed raster"
    return xr.DataTree.from_dict({"/": root, **groups})
