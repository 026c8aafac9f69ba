"""Prior and posterior predictive checks that can see spatial misfit."""

import warnings
from collections.abc import Callable, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from ..arrays import Array
from ..data.limits import MAX_REPLICATES
from ..errors import ApproximationWarning, InputError, require_count, warn
from ..model import FieldModel, describe
from ..posterior.fitted import FittedField, FittedGrid
from ..posterior.graphs import prior_draws
from ..progress import available_cores, each
from ..seeds import RandomSeed
from ..solvers.empirical import moran_moments
from .constrained_priors import constrained_draws
from .statistics import Statistics

_USUAL_REPLICATES = 400  # a p-value of 0.05 is then good to 0.01
_FEWEST = 39  # with the data, these allow a p-value of 0.025
_FIELDS_KEPT = 11  # for a lineup
# Replicates of a small grid are measured together, to share the cost of each call to NumPy.
_CELLS_AT_ONCE = 20_000


def posterior_predictive(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    statistics: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
    *,
    var_name: str | None = None,
    replicates: int | None = None,
    random_seed: RandomSeed = 0,
    progressbar: bool = True,
) -> xr.DataTree:
    """Compare the data with replicated fields: new fields, drawn under posterior parameters.

    Parameters
    ----------
    model : FieldModel, or PyMC model with a field
    idata : DataTree
    statistics : dict, optional
        Your own, by name. Each takes a 2-D response with NaN in the gaps.
    var_name : str, optional
        Which field, if a PyMC model has several.
    replicates : int, optional
        By default 400, fewer on large grids.

    Returns
    -------
    DataTree
        ``p_value`` at the root has one entry a check: the share of replicates whose largest
        standardised departure exceeds the data's. Each check has a group with ``observed``,
        ``replicated``, a 95% envelope (``lower``, ``upper``) and pointwise upper-tail ``p_value``.
        The checks are variogram, acf, periodogram (log, binned), row_means, col_means and trend,
        all of least-squares residuals; moran, of whitened residuals; for a continuous response
        skew, tails, ties and unequal_variance; and for counts zeros and dispersion. The group
        ``fields`` holds the data and a few ``replicated_fields``.
    """
    field = describe(model, var_name).with_draws(idata)
    rng = np.random.default_rng(random_seed)
    return check_field(field, statistics or {}, replicates, rng, progressbar)


def prior_predictive(
    model: FieldModel | pm.Model,
    statistics: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
    *,
    var_name: str | None = None,
    replicates: int | None = None,
    random_seed: RandomSeed = 0,
    progressbar: bool = True,
) -> xr.DataTree:
    """As `posterior_predictive`, under parameters drawn from the priors.

    A transform that constrains a variable, such as ``ordered``, is part of its prior.
    """
    require_count("replicates", replicates or _USUAL_REPLICATES, 1, MAX_REPLICATES)
    field = describe(model, var_name)
    rng = np.random.default_rng(random_seed)
    if field.added_potentials:
        raise InputError(
            f"Draws from the priors would ignore {list(field.added_potentials)}, which was added "
            "to model.pymc: a potential cannot be drawn from. State it as a prior, or check a "
            "FieldModel that is built afresh."
        )
    count = replicates or _USUAL_REPLICATES
    constrained = constrained_draws(field.prior_model, count, rng)
    field.with_draws(prior_draws(field.prior_model, count, rng, constrained), "prior")
    return check_field(field, statistics or {}, replicates, rng, progressbar)


def _morans(grid: FittedGrid, i: int, rng: np.random.Generator) -> tuple[float, float]:
    """Moran's I of the data's whitened residuals, and of a replicate's, which are white noise."""
    if np.isnan(white := grid.whitened(i, rng)).all():
        return np.nan, np.nan
    observed, fresh = (
        moran_moments(np.where(grid.observed, x, np.nan)).statistic
        for x in (white, rng.standard_normal(grid.shape))
    )
    return observed, fresh


class _ReplicateSummary(NamedTuple):
    """What is kept of one replicated field."""

    statistics: dict[str, Array]
    morans: tuple[float, float] | None
    response: Array | None  # only a few are kept


def _replicates(
    measure: Statistics,
    chosen: np.ndarray,
    rng: np.random.Generator,
    progressbar: bool,
    moran: bool,
) -> list[_ReplicateSummary]:
    """Simulate and summarise one replicate for each chosen draw. Any that overflows is dropped."""
    grid = measure.grid
    rngs = rng.spawn(len(chosen))
    keep_every = max(1, len(chosen) // _FIELDS_KEPT)

    def measured(numbers: range) -> list[_ReplicateSummary]:
        drawn = {n: grid.replicate(chosen[n], rngs[n]) for n in numbers}
        # A prior can give a spectrum beyond working precision.
        finite = {n: field for n, field in drawn.items() if np.isfinite(field[grid.observed]).all()}
        statistics = measure(np.array(list(finite.values()))) if finite else {}
        return [
            _ReplicateSummary(
                {name: values[k] for name, values in statistics.items()},
                _morans(grid, chosen[n], rngs[n]) if moran else None,
                response if n % keep_every == 0 else None,
            )
            for k, (n, response) in enumerate(finite.items())
        ]

    size = max(1, _CELLS_AT_ONCE // grid.response.size)
    batches = [range(len(chosen))[start : start + size] for start in range(0, len(chosen), size)]
    threads = available_cores() if grid.response.size > 1000 and not measure.custom else 1
    return list(chain.from_iterable(each(measured, batches, "Replicating", progressbar, threads)))


def _check_site(
    grid: FittedGrid,
    chosen: np.ndarray,
    custom: Mapping[str, Callable[[Array], ArrayLike]],
    rng: np.random.Generator,
    progressbar: bool,
    moran: bool,
) -> dict[str, xr.Dataset]:
    """A Dataset for each statistic of one grid, with its observed and its replicated values."""
    measure = Statistics(grid, custom)
    results = _replicates(measure, chosen, rng, progressbar, moran)
    if len(results) < len(chosen):
        if len(results) < 2:
            raise InputError("The priors give spectra beyond working precision. Narrow them.")
        warn(
            f"{len(chosen) - len(results)} replicates overflowed and were left out.",
            ApproximationWarning,
        )
    groups = {}
    for name, (observed,) in measure(grid.response[None]).items():
        replicated = measure.labelled(
            name, np.array([result.statistics[name] for result in results])
        )
        groups[name] = xr.Dataset(
            {"observed": (replicated.dims[1:], observed), "replicated": replicated}
        )
    if moran:
        of_data, fresh = np.array([result.morans for result in results]).T
        groups["moran"] = xr.Dataset(
            {"observed": ("replicate", of_data), "replicated": ("replicate", fresh)}
        )
    kept = [result.response for result in results if result.response is not None]
    fields = np.array(kept[:_FIELDS_KEPT]).reshape(-1, *grid.shape)
    groups["fields"] = grid.labelled(observed=grid.response)
    groups["fields"]["replicated_fields"] = ("field", "row", "col"), fields
    numbers = np.arange(len(results))
    return {
        n: g if n == "fields" else g.assign_coords(replicate=numbers) for n, g in groups.items()
    }


def _judge(group: xr.Dataset) -> float:
    """Add the envelope and pointwise p-values to a check, and return its overall p-value.

    Each element of the statistic is standardised by its mean and sd over the replicates and the
    data. With T for the largest absolute value over the elements, and R replicates,

        p = (1 + the number of replicates whose T is at least the data's) / (1 + R)
    """
    replicated = group["replicated"].transpose("replicate", ...)
    observed = group["observed"].broadcast_like(replicated).transpose(*replicated.dims).values
    values = replicated.values
    dims = replicated.dims[1:]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # lags and lines that have no cells
        lower, median, upper = np.nanquantile(values, [0.025, 0.5, 0.975], axis=0)
        above = np.mean(np.where(values == observed, 0.5, values > observed), axis=0)
        # The data join the replicates in setting the scale, so that all are exchangeable.
        pooled = np.concatenate([values, observed[:1]])
        centre = np.nanmean(pooled, axis=0)
        spread = np.nanstd(pooled, axis=0)
        spread = np.where(spread > 1e-9 * np.nanmax(spread), spread, np.nan)
        of_replicates, of_data = (
            np.nanmax(np.abs((x - centre) / spread).reshape(len(x), -1), axis=1)
            for x in (values, observed)
        )
    above = np.where(np.isnan(median), np.nan, above)
    envelope = {"lower": lower, "median": median, "upper": upper, "p_value": above}
    group.update({name: (dims, part) for name, part in envelope.items()})
    known = np.isfinite(of_replicates + of_data)
    farther = int(np.sum(of_replicates[known] >= of_data[known]))
    return (1 + farther) / (1 + int(known.sum())) if known.any() else np.nan


def check_field(
    field: FittedField,
    custom: Mapping[str, Callable[[Array], ArrayLike]],
    replicates: int | None,
    rng: np.random.Generator,
    progressbar: bool,
    moran: bool = True,
) -> xr.DataTree:
    """Run the predictive checks on a field that has prior or posterior draws.

    `moran=False` leaves out Moran's I. That check whitens the data under every draw, which is half
    of the work.
    """
    if taken := [name for name in custom if name in ("moran", "fields", "p_value", "check")]:
        raise InputError(
            f"The result already has a part called {taken[0]!r}. Rename the statistic."
        )
    if replicates is not None:
        require_count("replicates", replicates, 1, MAX_REPLICATES)
    affordable = min(grid.budget(_USUAL_REPLICATES) for grid in field.grids)
    count = max(_FEWEST + 1, affordable) if replicates is None else replicates
    chosen = field.thinned(count).ravel()
    if replicates is not None and len(chosen) != replicates:
        # With more replicates than draws, a draw serves several.
        chosen = np.arange(replicates) * len(field) // replicates
    if replicates is None and count < min(_USUAL_REPLICATES, len(field)):
        warn(
            f"Thinned to {len(chosen)} replicates on this large grid. replicates= sets this.",
            ApproximationWarning,
        )
    sites = field.observed_sites
    checks = [_check_site(field.grids[k], chosen, custom, rng, progressbar, moran) for k in sites]
    groups = {name: field.by_site([check[name] for check in checks], sites) for name in checks[0]}
    p_values = {name: _judge(group) for name, group in groups.items() if name != "fields"}
    if "ties" in p_values and "ties" not in custom:
        p_values["ties"] = float(np.nan_to_num(p_values["ties"], nan=1.0))  # there are none
    root = xr.Dataset({"p_value": ("check", list(p_values.values()))}, {"check": list(p_values)})
    root.attrs = {"kind": field.group, "replicates": len(chosen)}
    if "extent" in field.attrs:
        root.attrs["extent"] = field.attrs["extent"]
    return xr.DataTree.from_dict({"/": root, **groups})
