"""Leave-one-out and block cross-validation, from exact conditional densities."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from ..arrays import Array
from ..data.limits import require_memory
from ..errors import ApproximationWarning, DataWarning, InputError, warn
from ..model import FieldModel, describe
from ..ops.cepstrum import as_pair
from ..posterior.fitted import FittedField
from ..posterior.graphs import BY_CELL
from ..progress import available_cores, each
from ..sampling.importance import smoothed_weights
from .left_out import LeftOut, Units, left_out

# Past this many cells or blocks a site, a random sample of them stands for the rest.
MOST_UNITS = 20_000
_MOST_VALUES = 20_000_000
# Weights are even if their effective sample is this share of the draws.
_EVEN_SHARE = 0.8
_LARGEST_BIAS = 1.0  # in the total score, where a difference under 4 means little
_TIES_SEED = 20140201  # Users simulate their data with small seeds, so this one is large.


class _Densities(NamedTuple):
    """Each draw's results for each unit that is left out. A unit is a cell or a block."""

    units: list[Units]
    chosen: np.ndarray  # the draws' positions (chain, draw)
    log_density: xr.DataArray  # (chain, draw, cell or block)
    pit: Array  # (draw, unit)
    observed: Array  # (unit)
    replicates: Array  # (draw, unit)


def _densities(
    field: FittedField,
    block: tuple[int, int],
    most_units: int,
    max_draws: int | None,
    progressbar: bool,
) -> _Densities:
    """Compute p(y_B | all other cells, draw) for each unit B, under evenly thinned draws."""
    units = [Units.of(grid.observed, block, most_units) for grid in field.grids]
    pairs = [(g, u) for g, u in zip(field.grids, units, strict=True) if len(u.rows)]
    count = sum(len(unit.rows) for unit in units)
    asked = max_draws is not None
    if max_draws is None:
        usual = 4000 if block == (1, 1) and field.gaussian else 1000
        max_draws = max(
            100, min(_MOST_VALUES // count, *(grid.budget(usual) for grid in field.grids))
        )
    chosen = field.thinned(max_draws)
    if chosen.size < 40:
        raise InputError(
            f"Cross-validation needs at least 40 draws; there are {chosen.size}. Sample more."
        )
    require_memory(72 * chosen.size * count, f"{count:,} cells' densities", "Use checks.loo.")

    def of_draw(i: int) -> Array:
        rng = np.random.default_rng([0, i])
        return np.concatenate([left_out(grid, unit, i, rng) for grid, unit in pairs], axis=1)

    threads = available_cores() if field.count > 1500 else 1
    by_draw = list(each(of_draw, chosen.ravel().tolist(), "Cross-validating", progressbar, threads))
    scores = LeftOut(*np.swapaxes(by_draw, 0, 1))
    name = "cell" if block == (1, 1) else "block"
    coords = {
        "row": np.concatenate([grid.coords["row"][unit.rows[:, 0]] for grid, unit in pairs]),
        "col": np.concatenate([grid.coords["col"][unit.cols[:, 0]] for grid, unit in pairs]),
    }
    if field.site_names:
        coords["site"] = np.repeat(field.site_names, [len(unit.rows) for unit in units])
    labels = {name: np.arange(count)} | {key: (name, values) for key, values in coords.items()}
    values = scores.log_density.reshape(*chosen.shape, count)
    if (error := scores.error.mean(axis=0).sum()) > _LARGEST_BIAS:
        warn(
            f"The integrals over the latent values may be off by about {error:.2g} in all. Use "
            "smaller blocks, or a likelihood that is smooth in the field.",
            ApproximationWarning,
        )
    if not asked and chosen.size < min(len(field), 1000):
        warn(
            f"Thinned to {chosen.size} of {len(field)} draws. max_draws= sets this.",
            ApproximationWarning,
        )
    observed = np.concatenate([unit.of_cells(grid.response) for grid, unit in pairs])
    # Ties are split at random. Each value has its own share, which is the same in every draw.
    shares = np.random.default_rng(_TIES_SEED).random(count)
    pit = scores.below + shares * (scores.replicate == observed)
    log_density = xr.DataArray(values, labels, ("chain", "draw", name))
    return _Densities(units, chosen, log_density, pit, observed, scores.replicate)


class _Validation(NamedTuple):
    """The results of cross-validation, averaged over the draws. `pit` has a value for each unit."""

    elpd: Any  # ArviZ's result
    units: list[Units]
    pit: Array


def _cross_validate(
    field: FittedField, block: tuple[int, int], max_draws: int | None, progressbar: bool
) -> _Validation:
    """Score each unit B by Pareto-smoothed importance sampling.

    With p_s = p(y_B | all other cells, draw s), weights w_s proportional to 1 / p_s take the unit's
    own data out of the posterior. After they are smoothed and normalised,

        elpd_B = log sum_s w_s p_s

    A cell's PIT is the mean of its PITs in the draws, with the same weights.
    """
    most_units = MOST_UNITS // max(1, block[0] * block[1] // 4)
    scores = _densities(field, block, most_units, max_draws, progressbar)
    units = scores.units
    densities = scores.log_density
    name = str(densities.dims[-1])
    count = densities.shape[-1]
    tree = xr.DataTree.from_dict(
        {"log_likelihood": densities.to_dataset(name=field.name.replace("/", "_") + "_left_out")}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        result = _loo(tree, densities)
    _warn_of_influence(result, densities.values.reshape(-1, count), name)
    population = sum(unit.population for unit in units)
    if field.count > sum(grid.observed.sum() for grid in field.grids):  # a streamed raster
        population = field.count // (block[0] * block[1])
    if count < population:
        _scale_up(result, population, name)
    weights = special.softmax(
        result.log_weights.transpose("chain", "draw", name).values.reshape(-1, count), axis=0
    )
    return _Validation(result, units, (weights * scores.pit).sum(axis=0))


def _loo(tree: xr.DataTree, densities: xr.DataArray) -> Any:
    """Call `az.loo`, and give it our own smoothed weights if its smoothing fails."""
    import arviz_stats as az

    try:
        return az.loo(tree, pointwise=True, reff=1.0)
    except ValueError:  # ArviZ cannot smooth ties, which repeated draws leave
        by_unit = densities.values.reshape(-1, densities.shape[2]).T
        weights, ks = zip(*(smoothed_weights(-unit) for unit in by_unit), strict=True)
    with np.errstate(divide="ignore"):
        log_weights = densities.copy(data=np.log(weights).T.reshape(densities.shape))
    pareto_k = densities.isel(chain=0, draw=0, drop=True).copy(data=np.array(ks))
    return az.loo(tree, pointwise=True, reff=1.0, log_weights=log_weights, pareto_k=pareto_k)


def _warn_of_influence(result: Any, log_densities: Array, name: str) -> None:
    """Warn of units that have both a high Pareto k and uneven weights, and set `result.warning`.

    Among many cells some get a high k by chance. That does no harm where the weights are even.
    """
    weights = special.softmax(-log_densities, axis=0)
    uneven = 1 / (weights**2).sum(axis=0) < _EVEN_SHARE * len(weights)
    count = int(np.sum(uneven & (result.pareto_k.values > result.good_k)))
    result.warning = bool(count)
    if count:
        warn(
            f"Pareto k is above {result.good_k:.2f} for {count} of the {name}s, whose scores are "
            "unreliable. Use more draws or smaller blocks; plots.influence maps the cells.",
            ApproximationWarning,
        )


def _scale_up(result: Any, population: int, name: str) -> None:
    """Scale ArviZ's result, in place, from a sample of the units to all `population` of them.

    With r = population / sample size, elpd and p are multiplied by r, and se by sqrt(r). The error
    due to sampling the units is the sample's se times r sqrt(1 - 1 / r).
    """
    count = result.n_data_points
    ratio = population / count
    result.subsample_size, result.subsampling_se = count, result.se * ratio * np.sqrt(1 - 1 / ratio)
    result.elpd, result.p = result.elpd * ratio, result.p * ratio
    result.se *= np.sqrt(ratio)
    result.n_data_points = population
    warn(
        f"Thinned to {count:,} of {population:,} {name}s. The total is scaled up from them, with a "
        f"sampling error of {result.subsampling_se:.3g}; the same {name}s serve every model.",
        ApproximationWarning,
    )


def loo(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    max_draws: int | None = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-cell-out cross-validation: ArviZ's ELPD result, pointwise.

    It uses the exact density of each cell given all the others; if the field is latent, with
    the cell's own value of it integrated out. On large grids it thins draws and cells, and says so.
    """
    field = describe(model, var_name).with_draws(idata)
    return _cross_validate(field, (1, 1), max_draws, progressbar).elpd


def with_log_likelihood(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    max_draws: int | None = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """A copy of the fit for `az.loo` and `az.compare`, which would see a field as one observation.

    Its ``log_likelihood`` holds each observed cell's density given the others, along ``cell``.
    Every group is thinned to the draws that `loo` uses. The densities do not sum to the joint
    likelihood, so for power-scaling use `sensitivity_data`.

    For `az.loo_pit`, the response is along ``cell`` in ``observed_data`` too, and
    ``posterior_predictive`` holds a new value of each cell given the others. Those replace any
    replicated fields, which ignore a cell's neighbours.
    """
    field = describe(model, var_name).with_draws(idata)
    if field.count > sum(grid.observed.sum() for grid in field.grids):
        raise InputError("A streamed raster keeps only a block of its cells. Use checks.loo.")
    scores = _densities(field, (1, 1), field.count, max_draws, progressbar)
    kept = field.draws.isel(draw=scores.chosen[0])
    tree = idata.copy()
    for name, group in idata.children.items():
        if "draw" in group.dims and np.array_equal(group["draw"], field.draws["draw"]):
            tree[name] = group.to_dataset().isel(draw=scores.chosen[0])
    densities = scores.log_density.assign_coords(chain=kept["chain"], draw=kept["draw"])
    name = field.name.replace("/", "_")
    tree["log_likelihood"] = densities.to_dataset(name=name)
    if np.isnan(scores.replicates).any():  # The likelihood has no way to draw.
        return tree
    dtype = float if field.grids[0].continuous else int
    replicates = densities.copy(data=scores.replicates.reshape(densities.shape).astype(dtype))
    observed = densities.isel(chain=0, draw=0, drop=True).copy(data=scores.observed.astype(dtype))
    for part, values in [("posterior_predictive", replicates), ("observed_data", observed)]:
        tree[part] = _with_variable(tree, part, name, values.assign_attrs({BY_CELL: 1}))
    return tree


def _with_variable(tree: xr.DataTree, group: str, name: str, values: xr.DataArray) -> xr.Dataset:
    """Return a group with one variable replaced. The other variables keep their coordinates."""
    others = tree[group].to_dataset() if group in tree.children else xr.Dataset()
    others = others[[key for key in others.data_vars if key != name]]
    if "cell" in {*others.dims, *others.variables}:
        others = others.rename(cell="cell_")
    clashes = [key for key in values.coords if key not in values.dims and key in others.variables]
    return others.assign({name: values.drop_vars(clashes)})


def loo_cells(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    max_draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Leave-one-out results on the grid: ``elpd``, ``pareto_k`` (a cell's influence) and ``pit``.

    The PIT values are uniform if the model is calibrated.
    """
    return cells_left_out(describe(model, var_name).with_draws(idata), max_draws, progressbar)


def cells_left_out(field: FittedField, max_draws: int | None, progressbar: bool) -> xr.Dataset:
    """Compute the result of `loo_cells` for a field that already has its draws."""
    result, units, pit = _cross_validate(field, (1, 1), max_draws, progressbar)
    if unknown := int(np.isnan(pit).sum()):
        warn(
            f"{unknown:,} cells have no PIT value, because PyMC cannot draw {field.name} there. "
            "Give its distribution a random= or a dist=.",
            DataWarning,
        )
    values = np.array([result.elpd_i.values, result.pareto_k.values, pit])
    ends = np.cumsum([len(unit.rows) for unit in units])[:-1]
    parts = []
    for grid, unit, of_site in zip(field.grids, units, np.split(values, ends, axis=1), strict=True):
        laid = np.full((3, *grid.shape), np.nan)
        laid[:, unit.rows[:, 0], unit.cols[:, 0]] = of_site
        parts.append(grid.labelled(**dict(zip(("elpd", "pareto_k", "pit"), laid, strict=True))))
    return field.joined(parts).assign_attrs(good_k=result.good_k)


def block_cv(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    block: int | tuple[int, int] = 3,
    *,
    var_name: str | None = None,
    max_draws: int | None = None,
    progressbar: bool = True,
) -> Any:
    """Leave out `block` rows x cols at a time: ArviZ's ELPD result, with a point for each block.

    One-cell LOO flatters short-range models, as a cell's neighbours stay in. This scores the
    joint density of each block given all other cells. Pareto k says if the blocks are too large.
    """
    size = as_pair(block, "block")
    if not 1 <= size[0] * size[1] <= 400:
        raise InputError(f"A block must hold from 1 to 400 cells; got {size}.")
    field = describe(model, var_name).with_draws(idata)
    return _cross_validate(field, size, max_draws, progressbar).elpd


def _warn_of_point_masses(fields: Mapping[str, FittedField]) -> None:
    with_masses = [name for name, field in fields.items() if field.has_point_masses()]
    if 0 < len(with_masses) < len(fields):
        warn(
            f"{with_masses} give a probability to values at a censoring limit or a hurdle, and the "
            "other models give a density. So the ranking depends on the response's units. Compare "
            "models that have the same point masses.",
            DataWarning,
        )


def compare(
    fits: Mapping[str, tuple[FieldModel | pm.Model, xr.DataTree]],
    *,
    block: int | tuple[int, int] = 1,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Rank ``{name: (model, idata)}`` with `az.compare`, by `loo` or with `block` by `block_cv`."""
    import arviz_stats as az

    if len(fits) < 2:
        raise InputError("Give at least two fits to compare, as {name: (model, idata)}.")
    # Beside models that have several fields to choose from, a FieldModel needs no name.
    named = [name for name, (model, _) in fits.items() if not isinstance(model, FieldModel)]
    chosen = dict.fromkeys(named or fits, var_name)
    (first, reference), *others = ((n, describe(m, chosen.get(n))) for n, (m, _) in fits.items())
    for name, field in others:
        if not field.same_response(reference):
            raise InputError(
                f"{name!r} and {first!r} cannot be compared: they need the same response on the "
                "same cells, and both must be continuous or both discrete."
            )
    results = {name: block_cv(*fit, block, var_name=chosen.get(name)) for name, fit in fits.items()}
    fields = dict([(first, reference), *others])
    _warn_of_point_masses({name: fields[name].with_draws(fit[1]) for name, fit in fits.items()})
    table = az.compare(results, round_to="none")
    scored = results[first]
    # On a thinned grid the totals are scaled up from a sample, so the differences must be too.
    if (ratio := scored.n_data_points / scored.elpd_i.size) > 1:
        table[["elpd_diff", "dse"]] *= ratio
        small = table["elpd_diff"].abs().between(0, 4, inclusive="neither")
        table["diag_diff"] = np.where(small, "|elpd_diff| < 4", "")
    return table
