"""Leave-one-out and block cross-validation, from exact conditional densities."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from ..errors import ApproximationWarning, InputError
from ..model import FieldModel
from ..model.draws import Draws, SiteDraws
from ..model.prediction import by_site
from ..ops.cepstrum import as_pair
from ..progress import available_cores, each
from ..solvers.algebra import LOG_2PI, Array, Cells, Mask
from ..solvers.torus import TorusSolver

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
        return cls(
            np.minimum(rows, observed.shape[0] - 1),
            np.minimum(cols, observed.shape[1] - 1),
            padded[rows, cols],
            population,
        )


def _left_out(
    view: SiteDraws, units: _Units, i: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """One draw's log p(block | all other cells), and the PIT of each block's first cell."""
    site, cells = view.site, (units.rows, units.cols)
    if view.plan.solver == "latent":
        assert view.torus is not None
        field, density = view.latent(i)
        solver: Any = TorusSolver(density, np.ones(view.torus, bool), view.torus)
    else:
        field, solver = site.response - view.trend(i), view.covariance(i).solver
    given = solver.condition(field, rng)
    weights, size = given.weights[cells] * units.real, units.real.shape[1]
    if size == 1:
        precision = given.precision[cells][..., None]
    else:
        precision = np.where(
            units.real[:, :, None] & units.real[:, None],
            solver.precision_within(*cells),
            np.eye(size),
        )
    errors = (
        weights / precision[..., 0]
        if size == 1
        else np.linalg.solve(precision, weights[..., None])[..., 0]
    )
    if view.plan.solver == "latent":
        return _integrated(
            view,
            units,
            i,
            np.nan_to_num(view.trend(i)[cells]) + field[cells] - errors,
            precision,
            rng,
        )
    log_det = np.log(precision[:, 0, 0]) if size == 1 else np.linalg.slogdet(precision)[1]
    density = 0.5 * (log_det - (weights * errors).sum(axis=1) - units.real.sum(axis=1) * LOG_2PI)
    return density, special.ndtr(errors[:, 0] * np.sqrt(precision[:, 0, 0]))


def _nodes(size: int) -> tuple[Array, Array]:
    """Points and weights for an expectation over `size` standard normals."""
    if size == 1:
        points, weights = special.roots_hermitenorm(9)
        return points[None], weights / weights.sum()
    half = special.ndtri(stats.qmc.Sobol(size, rng=0).random(16)).T
    return np.hstack([half, -half]), np.full(32, 1 / 32)


def _integrated(
    view: SiteDraws,
    units: _Units,
    i: int,
    centre: Array,
    precision: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """As `_left_out` for counts: the block's latent values are integrated out round their mode."""
    family, alpha, real = view.draws.problem.family, view.draws.alpha[i], units.real[..., None]
    counts, trials = (
        np.where(real, a[units.rows, units.cols, None], 0.0)
        for a in (view.site.response, view.site.trials)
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
    fresh = family.draw(
        rng,
        centre[:, 0] + rng.standard_normal(len(centre)) / np.sqrt(precision[:, 0, 0]),
        trials[:, 0, 0],
        alpha,
    )
    # Ties are split at random, by the same amount for a cell in every draw.
    shares = np.random.default_rng(0).random(len(fresh))
    return density, (fresh < counts[:, 0, 0]) + (fresh == counts[:, 0, 0]) * shares


def _cross_validate(
    model: FieldModel,
    idata: xr.DataTree,
    block: tuple[int, int],
    max_draws: int | None,
    shown: bool,
) -> tuple[Any, list[_Units], Array]:
    draws = Draws(model._plan, idata)
    views = [SiteDraws(draws, i) for i in range(len(draws.problem.sites))]
    units = [_Units.of(view.site.observed, block) for view in views]
    count = sum(len(unit.rows) for unit in units)
    asked = max_draws is not None
    if max_draws is None:
        usual = 4000 if block == (1, 1) and draws.problem.family.gaussian else 1000
        max_draws = max(100, min(_MOST_VALUES // count, *(view.budget(usual) for view in views)))
    chosen = draws.thinned(max_draws)
    if chosen.size < 40:
        raise InputError(
            f"Cross-validation needs at least 40 draws; there are {chosen.size}. Sample more."
        )

    def one(i: int) -> Array:
        rng = np.random.default_rng([0, i])
        return np.concatenate(
            [_left_out(view, unit, i, rng) for view, unit in zip(views, units, strict=True)], axis=1
        )

    threads = available_cores() if draws.problem.count > 1500 else 1
    found = np.array(list(each(one, chosen.ravel().tolist(), "Cross-validating", shown, threads)))
    name = "cell" if block == (1, 1) else "block"
    coords = {
        "row": np.concatenate(
            [v.site.grid.rows[u.rows[:, 0]] for v, u in zip(views, units, strict=True)]
        ),
        "col": np.concatenate(
            [v.site.grid.cols[u.cols[:, 0]] for v, u in zip(views, units, strict=True)]
        ),
    }
    if draws.problem.site_columns:
        coords["site"] = np.repeat(draws.problem.site_names, [len(unit.rows) for unit in units])
    labels = {name: np.arange(count)} | {key: (name, values) for key, values in coords.items()}
    densities = xr.DataArray(
        found[:, 0].reshape(*chosen.shape, count), labels, ("chain", "draw", name)
    )
    tree = xr.DataTree.from_dict(
        {"log_likelihood": densities.to_dataset(name=draws.problem.response_name + "_left_out")}
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        result = az.loo(tree, pointwise=True, reff=1.0)
    _warn_of_influence(result, found[:, 0], name)
    population = (
        sum(unit.population for unit in units)
        if draws.problem.raster is None
        else draws.problem.count // (block[0] * block[1])
    )
    if count < population:
        _scale_up(result, population, name)
    if not asked and chosen.size < min(len(draws), 1000):
        warnings.warn(
            f"Thinned to {chosen.size} of {len(draws)} draws. max_draws= sets this.",
            ApproximationWarning,
            stacklevel=3,
        )
    weights = special.softmax(
        result.log_weights.transpose("chain", "draw", name).values.reshape(-1, count), axis=0
    )
    return result, units, (weights * found[:, 1]).sum(axis=0)


def _warn_of_influence(result: Any, log_densities: Array, name: str) -> None:
    """Of many cells, some get a high k by chance. It does no harm where the weights are even."""
    weights = special.softmax(-log_densities, axis=0)
    uneven = 1 / (weights**2).sum(axis=0) < _EVEN_SHARE * len(weights)
    count = int(np.sum(uneven & (result.pareto_k.values > result.good_k)))
    result.warning = bool(count)
    if count:
        warnings.warn(
            f"Pareto k is above {result.good_k:.2f} for {count} {name}s, so their scores are "
            "unreliable. Use more draws or smaller blocks; plots.influence maps the cells.",
            ApproximationWarning,
            stacklevel=4,
        )


def _scale_up(result: Any, population: int, name: str) -> None:
    count = result.n_data_points
    ratio = population / count
    result.subsample_size, result.subsampling_se = count, result.se * ratio * np.sqrt(1 - 1 / ratio)
    result.elpd, result.p, result.se = (
        result.elpd * ratio,
        result.p * ratio,
        result.se * np.sqrt(ratio),
    )
    result.n_data_points = population
    warnings.warn(
        f"Thinned to {count:,} of {population:,} {name}s. The total is scaled up from them, with a "
        f"sampling error of {result.subsampling_se:.3g}; the same {name}s serve every model.",
        ApproximationWarning,
        stacklevel=4,
    )


def loo(
    model: FieldModel, idata: xr.DataTree, *, max_draws: int | None = None, progressbar: bool = True
) -> Any:
    """Leave-one-cell-out cross-validation: ArviZ's ELPD result, pointwise.

    It uses the exact density of each cell given all the others; for counts, with the cell's
    latent value integrated out. On large grids it thins draws and cells, and says so.
    """
    return _cross_validate(model, idata, (1, 1), max_draws, progressbar)[0]


def loo_cells(
    model: FieldModel, idata: xr.DataTree, *, max_draws: int | None = None, progressbar: bool = True
) -> xr.Dataset:
    """Leave-one-out results on the grid: ``elpd``, ``pareto_k`` (a cell's influence) and ``pit``.

    The PIT values are uniform if the model is calibrated.
    """
    result, units, pit = _cross_validate(model, idata, (1, 1), max_draws, progressbar)
    values = np.array([result.elpd_i.values, result.pareto_k.values, pit])
    ends = np.cumsum([len(unit.rows) for unit in units])[:-1]
    parts = []
    for site, unit, mine in zip(
        model._problem.sites, units, np.split(values, ends, axis=1), strict=True
    ):
        laid = np.full((3, *site.shape), np.nan)
        laid[:, unit.rows[:, 0], unit.cols[:, 0]] = mine
        parts.append(
            xr.Dataset(
                {
                    n: (("row", "col"), v)
                    for n, v in zip(("elpd", "pareto_k", "pit"), laid, strict=True)
                },
                site.grid.coords,
            )
        )
    return by_site(model._problem, parts).assign_attrs(good_k=result.good_k)


def block_cv(
    model: FieldModel,
    idata: xr.DataTree,
    block: int | tuple[int, int] = 3,
    *,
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
    return _cross_validate(model, idata, size, max_draws, progressbar)[0]


def compare(
    fits: Mapping[str, tuple[FieldModel, xr.DataTree]], *, block: int | tuple[int, int] = 1
) -> pd.DataFrame:
    """Rank ``{name: (model, idata)}`` with `az.compare`, by `loo` or with `block` by `block_cv`."""
    if len(fits) < 2:
        raise InputError("Give at least two fits to compare, as {name: (model, idata)}.")
    (first, reference), *others = ((name, model._problem) for name, (model, _) in fits.items())
    for name, problem in others:
        if not problem.same_response(reference):
            raise InputError(
                f"{name!r} and {first!r} cannot be compared: they need the same response on the "
                "same cells, and both must be Gaussian or both counts."
            )
    results = {name: block_cv(model, idata, block) for name, (model, idata) in fits.items()}
    table, scored = az.compare(results, round_to="none"), results[first]
    # On a thinned grid the totals are scaled up from a sample, so the differences must be too.
    if (ratio := scored.n_data_points / scored.elpd_i.size) > 1:
        table[["elpd_diff", "dse"]] *= ratio
        small = table["elpd_diff"].abs().between(0, 4, inclusive="neither")
        table["diag_diff"] = np.where(small, "|elpd_diff| < 4", "")
    return table
