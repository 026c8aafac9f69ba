"""Leave-one-out and block cross-validation, from exact conditional densities."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy import special

from ..errors import ApproximationWarning, InputError, warn
from ..model import FieldModel, describe
from ..ops.cepstrum import as_pair
from ..posterior.fitted import FittedField, FittedGrid
from ..posterior.of_field_model import LatentGrid
from ..progress import available_cores, each
from ..sampling.importance import smoothed_weights
from ..solvers.algebra import LOG_2PI, Array, Cells, Mask

# Past this many cells or blocks a site, a random sample of them stands for the rest.
MOST_UNITS = 20_000
_MOST_VALUES = 20_000_000
# Weights are even if their effective sample is this share of the draws.
_EVEN_SHARE = 0.8


@dataclass(frozen=True)
class _Units:
    """The blocks that are left out in turn: their cells (blocks, m), and which of those count."""

    rows: Cells
    cols: Cells
    real: Mask
    population: int

    @classmethod
    def of(cls, observed: Mask, block: tuple[int, int]) -> "_Units":
        padded = np.pad(observed, [(0, -n % b) for n, b in zip(observed.shape, block, strict=True)])
        tiles = padded.reshape(-1, block[0], padded.shape[1] // block[1], block[1]).swapaxes(1, 2)
        corners = np.argwhere(tiles.any(axis=(2, 3)))
        population = len(corners)
        if population > (most := MOST_UNITS // max(1, block[0] * block[1] // 4)):
            corners = corners[
                np.sort(np.random.default_rng(0).choice(population, most, replace=False))
            ]
        inner = np.indices(block).reshape(2, -1)
        rows, cols = (corners[:, k, None] * block[k] + inner[k] for k in (0, 1))
        inside = np.minimum(rows, observed.shape[0] - 1), np.minimum(cols, observed.shape[1] - 1)
        return cls(*inside, padded[rows, cols], population)


def _left_out(
    grid: FittedGrid, units: _Units, i: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One draw's log p(block | all other cells), and the PIT of each block's first cell."""
    cells = units.rows, units.cols
    if isinstance(grid, LatentGrid):
        field = grid.latent(i)
        observed = np.ones(field.shape, bool)
        given = grid.solver(i, observed).condition(field, rng)
    else:
        observed, given = grid.observed, grid.conditional(i, rng)
    weights, size = given.weights[cells] * units.real, units.real.shape[1]
    if size == 1:
        precision = given.precision[cells][..., None]
    else:
        both_real = units.real[:, :, None] & units.real[:, None]
        within = grid.solver(i, observed).precision_within(*cells)
        precision = np.where(both_real, within, np.eye(size))
    if size == 1:
        errors = weights / precision[..., 0]
    else:
        errors = np.linalg.solve(precision, weights[..., None])[..., 0]
    if isinstance(grid, LatentGrid):
        centre = np.nan_to_num(grid.mean(i)[cells]) + field[cells] - errors
        return _integrated(grid, units, i, centre, precision, rng)
    log_det = np.log(precision[:, 0, 0]) if size == 1 else np.linalg.slogdet(precision)[1]
    density = 0.5 * (log_det - (weights * errors).sum(axis=1) - units.real.sum(axis=1) * LOG_2PI)
    return density, special.ndtr(errors[:, 0] * np.sqrt(precision[:, 0, 0]))


def _nodes(size: int) -> tuple[Array, Array]:
    """Points and weights for an expectation over `size` standard normals."""
    if size == 1:
        points, weights = special.roots_hermitenorm(9)
        return points[None], weights / weights.sum()
    half = special.ndtri(scipy.stats.qmc.Sobol(size, rng=0).random(16)).T
    return np.hstack([half, -half]), np.full(32, 1 / 32)


def _integrated(
    grid: LatentGrid,
    units: _Units,
    i: int,
    centre: Array,
    precision: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """As `_left_out` for counts: the block's latent values are integrated out round their mode."""
    family, alpha, real = grid.field.family, grid.alpha[i], units.real[..., None]
    counts, trials = (
        np.where(real, a[units.rows, units.cols, None], 0.0)
        for a in (grid.response, grid.site.trials)
    )
    size = real.shape[1]
    shift = np.zeros(real.shape)
    for _ in range(30):
        _, slope, bend = family.log_probability(counts, centre[..., None] + shift, trials, alpha)
        sharpness = precision + bend * real * np.eye(size)
        step = np.linalg.solve(sharpness, slope * real - precision @ shift)
        shift += np.clip(step, -1, 1)
        if np.abs(step).max() < 0.01:
            break
    points, weights = _nodes(size)
    moves = shift + np.linalg.cholesky(np.linalg.inv(sharpness)) @ points
    terms = (
        family.log_probability(counts, centre[..., None] + moves, trials, alpha)[0] * real
    ).sum(axis=1)
    terms += 0.5 * ((points**2).sum(axis=0) - (moves * (precision @ moves)).sum(axis=1))
    density = special.logsumexp(terms, b=weights, axis=1) + 0.5 * (
        np.linalg.slogdet(precision)[1] - np.linalg.slogdet(sharpness)[1]
    )
    predictor = centre[:, 0] + rng.standard_normal(len(centre)) / np.sqrt(precision[:, 0, 0])
    fresh = family.draw(rng, predictor, trials[:, 0, 0], alpha)
    # Ties are split at random, by the same amount for a cell in every draw.
    shares = np.random.default_rng(0).random(len(fresh))
    return density, (fresh < counts[:, 0, 0]) + (fresh == counts[:, 0, 0]) * shares


def _cross_validate(
    field: FittedField, block: tuple[int, int], max_draws: int | None, shown: bool
) -> tuple[Any, list[_Units], Array]:
    units = [_Units.of(grid.observed, block) for grid in field.grids]
    pairs = [(g, u) for g, u in zip(field.grids, units, strict=True) if len(u.rows)]
    count = sum(len(unit.rows) for unit in units)
    asked = max_draws is not None
    if max_draws is None:
        usual = 4000 if block == (1, 1) and field.family.gaussian else 1000
        max_draws = max(
            100, min(_MOST_VALUES // count, *(grid.budget(usual) for grid in field.grids))
        )
    chosen = field.thinned(max_draws)
    if chosen.size < 40:
        raise InputError(
            f"Cross-validation needs at least 40 draws; there are {chosen.size}. Sample more."
        )

    def one(i: int) -> Array:
        rng = np.random.default_rng([0, i])
        return np.concatenate([_left_out(grid, unit, i, rng) for grid, unit in pairs], axis=1)

    threads = available_cores() if field.count > 1500 else 1
    found = np.array(list(each(one, chosen.ravel().tolist(), "Cross-validating", shown, threads)))
    name = "cell" if block == (1, 1) else "block"
    coords = {
        "row": np.concatenate([grid.coords["row"][unit.rows[:, 0]] for grid, unit in pairs]),
        "col": np.concatenate([grid.coords["col"][unit.cols[:, 0]] for grid, unit in pairs]),
    }
    if field.site_names:
        coords["site"] = np.repeat(field.site_names, [len(unit.rows) for unit in units])
    labels = {name: np.arange(count)} | {key: (name, values) for key, values in coords.items()}
    densities = xr.DataArray(
        found[:, 0].reshape(*chosen.shape, count), labels, ("chain", "draw", name)
    )
    tree = xr.DataTree.from_dict(
        {"log_likelihood": densities.to_dataset(name=field.name + "_left_out")}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        result = _loo(tree, densities)
    _warn_of_influence(result, found[:, 0], name)
    population = sum(unit.population for unit in units)
    if field.count > sum(grid.observed.sum() for grid in field.grids):  # a streamed raster
        population = field.count // (block[0] * block[1])
    if count < population:
        _scale_up(result, population, name)
    if not asked and chosen.size < min(len(field), 1000):
        warn(
            f"Thinned to {chosen.size} of {len(field)} draws. max_draws= sets this.",
            ApproximationWarning,
        )
    weights = special.softmax(
        result.log_weights.transpose("chain", "draw", name).values.reshape(-1, count), axis=0
    )
    return result, units, (weights * found[:, 1]).sum(axis=0)


def _loo(tree: xr.DataTree, densities: xr.DataArray) -> Any:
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
    """Of many cells, some get a high k by chance. It does no harm where the weights are even."""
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
    model: Any,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    max_draws: int | None = None,
    progressbar: bool = True,
) -> Any:
    """Leave-one-cell-out cross-validation: ArviZ's ELPD result, pointwise.

    It uses the exact density of each cell given all the others; for counts, with the cell's
    latent value integrated out. On large grids it thins draws and cells, and says so.
    """
    return _cross_validate(describe(model, var_name).given(idata), (1, 1), max_draws, progressbar)[
        0
    ]


def loo_cells(
    model: Any,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    max_draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Leave-one-out results on the grid: ``elpd``, ``pareto_k`` (a cell's influence) and ``pit``.

    The PIT values are uniform if the model is calibrated.
    """
    return cells_left_out(describe(model, var_name).given(idata), max_draws, progressbar)


def cells_left_out(field: FittedField, max_draws: int | None, shown: bool) -> xr.Dataset:
    result, units, pit = _cross_validate(field, (1, 1), max_draws, shown)
    values = np.array([result.elpd_i.values, result.pareto_k.values, pit])
    ends = np.cumsum([len(unit.rows) for unit in units])[:-1]
    parts = []
    for grid, unit, mine in zip(field.grids, units, np.split(values, ends, axis=1), strict=True):
        laid = np.full((3, *grid.shape), np.nan)
        laid[:, unit.rows[:, 0], unit.cols[:, 0]] = mine
        parts.append(grid.labelled(elpd=laid[0], pareto_k=laid[1], pit=laid[2]))
    return field.joined(parts).assign_attrs(good_k=result.good_k)


def block_cv(
    model: Any,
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
    return _cross_validate(describe(model, var_name).given(idata), size, max_draws, progressbar)[0]


def compare(
    fits: Mapping[str, tuple[Any, xr.DataTree]],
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
                "same cells, and both must be Gaussian or both counts."
            )
    results = {name: block_cv(*fit, block, var_name=chosen.get(name)) for name, fit in fits.items()}
    table, scored = az.compare(results, round_to="none"), results[first]
    # On a thinned grid the totals are scaled up from a sample, so the differences must be too.
    if (ratio := scored.n_data_points / scored.elpd_i.size) > 1:
        table[["elpd_diff", "dse"]] *= ratio
        small = table["elpd_diff"].abs().between(0, 4, inclusive="neither")
        table["diag_diff"] = np.where(small, "|elpd_diff| < 4", "")
    return table
