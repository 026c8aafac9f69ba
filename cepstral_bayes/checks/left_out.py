"""One draw's density of each cell or block, given all the other cells."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import LOG_2PI, Array, Cells, Mask
from ..posterior.fitted import FittedGrid
from ..posterior.latent_grid import LatentGrid
from ..solvers.interface import Conditional, Solver
from .latent_integrals import Blocks, CellRule, all_evidence


@dataclass(frozen=True)
class Units:
    """The units that are left out in turn. A unit is a block of m cells, and m may be 1.

    `rows`, `cols` and `real` are (units, m). `real` is False for a cell that is a gap or lies
    beyond the grid. `population` is the number of units before any sample was taken.
    """

    rows: Cells
    cols: Cells
    real: Mask
    population: int

    @classmethod
    def of(cls, observed: Mask, block: tuple[int, int], most: int) -> "Units":
        """Tile the grid with blocks. Of more than `most` with data, keep a random sample."""
        padded = np.pad(observed, [(0, -n % b) for n, b in zip(observed.shape, block, strict=True)])
        tiles = padded.reshape(-1, block[0], padded.shape[1] // block[1], block[1]).swapaxes(1, 2)
        corners = np.argwhere(tiles.any(axis=(2, 3)))
        population = len(corners)
        if population > most:
            sample = np.random.default_rng(0).choice(population, most, replace=False)
            corners = corners[np.sort(sample)]
        inner = np.indices(block).reshape(2, -1)
        rows, cols = (corners[:, k, None] * block[k] + inner[k] for k in (0, 1))
        inside = np.minimum(rows, observed.shape[0] - 1), np.minimum(cols, observed.shape[1] - 1)
        return cls(*inside, padded[rows, cols], population)

    @property
    def single(self) -> bool:
        return self.real.shape[1] == 1

    def of_cells(self, values: Array) -> Array:
        """Values over the grid, at each unit's first cell."""
        return values[self.rows[:, 0], self.cols[:, 0]]


class LeftOut(NamedTuple):
    """One draw's results for the units that are left out. Each array is (units,)."""

    log_density: Array
    # A new value given the other cells, and the chance that such a value is below the observed
    # one. Both are NaN for blocks. For a latent field the chance is 0 or 1 in each draw.
    replicate: Array
    below: Array
    error: Array  # of the integral over latent values; 0 for a Gaussian response


def left_out(grid: FittedGrid, units: Units, i: int, rng: np.random.Generator) -> LeftOut:
    """Compute each unit's density given all other cells, under draw `i`.

    For a Gaussian response y with precision Q, let w = Q (y - mean). For a unit B of m cells,

        mean given the rest = y_B - Q_BB⁻¹ w_B
        covariance given the rest = Q_BB⁻¹
        log-density = (log |Q_BB| - w_B' Q_BB⁻¹ w_B - m log 2 pi) / 2

    With a latent field, the unit's latent values are integrated out numerically.
    """
    if isinstance(grid, LatentGrid):
        if units.single:
            return _latent_cells(grid, units, i, rng)
        return _latent_blocks(grid, units, i)
    conditional = grid.conditional(i, rng)
    exact = np.zeros(len(units.rows))
    if units.single:
        precision = units.of_cells(conditional.precision)
        z = units.of_cells(conditional.weights) / np.sqrt(precision)
        step = (rng.standard_normal(len(z)) - z) / np.sqrt(precision)
        density = 0.5 * (np.log(precision) - z**2 - LOG_2PI)
        return LeftOut(density, units.of_cells(grid.response) + step, special.ndtr(z), exact)
    precision, errors = _block_errors(grid.solver(i), conditional, units)
    squares = (conditional.weights[units.rows, units.cols] * errors).sum(axis=1)
    density = 0.5 * (
        np.linalg.slogdet(precision).logabsdet - squares - units.real.sum(axis=1) * LOG_2PI
    )
    return LeftOut(density, exact + np.nan, exact + np.nan, exact)


def _block_errors(solver: Solver, conditional: Conditional, units: Units) -> tuple[Array, Array]:
    """Each block's precision Q_BB (blocks, m, m), and its errors Q_BB⁻¹ w_B (blocks, m).

    An error is a value less its mean given all cells outside the block. A cell that is not real
    gets a row of the identity, and an error of 0.
    """
    both_real = units.real[:, :, None] & units.real[:, None]
    within = solver.precision_within(units.rows, units.cols)
    precision = np.where(both_real, within, np.eye(units.real.shape[1]))
    weights = conditional.weights[units.rows, units.cols] * units.real
    return precision, np.linalg.solve(precision, weights[..., None])[..., 0]


def _latent_cells(grid: LatentGrid, units: Units, i: int, rng: np.random.Generator) -> LeftOut:
    rule = CellRule(grid, i, grid.latent(i))
    density = rule.density()
    fresh = np.full(grid.shape, np.nan)
    if grid.can_respond:
        fresh = grid.respond(i, rule.draw(rng), rng)
    below = np.where(np.isnan(fresh), np.nan, fresh < grid.response)
    return LeftOut(*map(units.of_cells, (density.log_value, fresh, below, density.error)))


def _latent_blocks(grid: LatentGrid, units: Units, i: int) -> LeftOut:
    latent = grid.latent(i)
    conditional = grid.given_neighbours(i, latent)
    precision, errors = _block_errors(
        grid.solver(i, np.ones(latent.shape, bool)), conditional, units
    )
    mean = conditional.mean[units.rows, units.cols] - errors
    blocks = Blocks(units.rows, units.cols, units.real, conditional.mean, mean, precision)
    density, error = blocks.integral(partial(all_evidence, grid, i))
    if grid.has_other_evidence:
        density = density - blocks.integral(partial(grid.log_other_evidence, i)).log_value
    unknown = np.full(len(density), np.nan)
    return LeftOut(density, unknown, unknown, error)
