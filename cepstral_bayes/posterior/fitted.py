"""What checks, prediction and plots see of a fit: the data, and each draw's mean and covariance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..arrays import Array, Mask
from ..errors import InputError, require_count
from ..inference.draw_solver import DrawSolver, padded
from ..ops.base import Tensor
from ..solvers.interface import Conditional, Solver
from ..solvers.torus import wrap_correlation
from ..spectra import Spectrum
from ..spectra.roles import Role

# An array or a list of them, as a function of a draw's position among all draws.
ByDraw = Callable[[int], Any]
_FAINT_WRAP = 0.05  # a false correlation between edges that is not worth a larger torus
_WIDEST_DOUBLED = 128  # cells of padding: doubling more would cost too much memory
_MOST_CELLS_KEPT = 500_000  # over all of a grid's draws; each takes 32 bytes

CELL_FIGURES = ("observed", "expected", "z", "p_value")  # an outlier's columns, after its labels


class FittedGrid:
    """The grid of one site or replicate, with its mean and covariance under each posterior draw.

    An argument `i` is a draw's position among all draws, counted chain by chain. A subclass must
    set `response`, `coords` and `draw_solver`, and define `mean`, `spectral` and `trend_space`.
    """

    response: Array  # NaN in the gaps
    coords: dict[str, Any]  # over "row" and "col"
    draw_solver: DrawSolver
    gaussian = True  # whether the field is observed directly, and is not latent
    continuous = True
    counts = False  # whether the checks treat the response as counts
    _most_kept = 0

    def mean(self, i: int) -> Array:
        """The mean (rows, cols) without the field, under draw `i`."""
        raise NotImplementedError

    def spectral(self, outputs: Callable[[Spectrum], Tensor]) -> ByDraw:
        """A function that evaluates `outputs` of the grid's spectrum at a given draw.

        `outputs` returns a tensor or a list of tensors.
        """
        raise NotImplementedError

    def trend_space(self) -> tuple[Array, Array]:
        """An origin, and the directions (k, rows, cols) in which the data can move the mean."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        return self.response.shape[0], self.response.shape[1]

    @property
    def observed(self) -> Mask:
        return ~np.isnan(self.response)

    @cached_property
    def covariance(self) -> ByDraw:
        """Each draw's covariance as the solver takes it: the acf, or on a torus the spectrum F."""
        return self.spectral(self.draw_solver.covariance)

    def solver(self, i: int, observed: Mask | None = None) -> Solver:
        """The solver for draw `i`'s covariance, on the grid's own `observed` cells by default."""
        return self.draw_solver(self.covariance(i), observed)

    def typical_solver(self, covariance: Array, draws: Sequence[int]) -> Solver:
        """The solver for a covariance that is typical of these draws, such as their average."""
        return self.draw_solver(covariance)

    @cached_property
    def _noise_variance(self) -> ByDraw:
        return self.spectral(Spectrum.noise_variance)

    def noise_variance(self, i: int) -> float:
        """The nugget's variance, at a weight and a scale of 1."""
        return float(self._noise_variance(i))

    def noise_by_cell(self, i: int) -> Array | float:
        """The nugget's variance in each cell, or one number if it is the same in all."""
        return self.noise_variance(i)

    def conditional(self, i: int, rng: np.random.Generator) -> Conditional:
        """The field of draw `i`, given the data."""
        if i in self._kept:
            return self._kept[i]
        conditional = self.solver(i).condition(self.response - self.mean(i), rng)
        # A torus solver draws the gaps, so its result is random and each caller needs its own.
        if not self.draw_solver.torus and len(self._kept) < self._most_kept:
            self._kept[i] = conditional
        return conditional

    def keep_conditionals(self) -> None:
        """Spend memory, so that prediction and cross-validation share each draw's factorisation."""
        self._most_kept = _MOST_CELLS_KEPT // self.response.size

    @cached_property
    def _kept(self) -> dict[int, Conditional]:
        return {}

    def wrap_correlation(self, draws: Sequence[int]) -> float:
        """The false correlation that a torus puts between opposite edges: the draws' median."""
        if not (torus := self.draw_solver.torus):
            return 0.0
        wraps = [wrap_correlation(self.covariance(i), torus, self.shape) for i in draws]
        return float(np.median(wraps))

    def widen_torus(self, draws: Sequence[int]) -> None:
        """Double the torus's padding until opposite edges are barely correlated, within a limit."""
        while (torus := self.draw_solver.torus) and self.wrap_correlation(draws) > _FAINT_WRAP:
            padding = torus[0] - self.shape[0], torus[1] - self.shape[1]
            if not 0 < max(padding) <= _WIDEST_DOUBLED:
                return
            self.draw_solver = replace(self.draw_solver, torus=padded(torus, padding))
            del self.covariance

    def budget(self, most: int) -> int:
        """How many draws, up to `most`, can be worked through in some tens of seconds."""
        return self.draw_solver.budget(most)

    def unexplained(self, i: int, rng: np.random.Generator | None = None) -> Array | float:
        """The variance in each cell of effects that the fit never saw, such as a new group level.

        With `rng`, the result is a draw of those effects instead.
        """
        return 0.0

    def labels(self, row: int, col: int) -> dict[str, Any]:
        """What else names a cell, such as its variety."""
        return {}

    def comparable(self, response: Array) -> Array:
        """A response on a scale where cells can be compared, such as successes over trials."""
        return response

    def replicate(self, i: int, rng: np.random.Generator) -> Array:
        """A new response under draw `i`, with a new field and the data's gaps."""
        return np.where(self.observed, self.mean(i), np.nan) + self.solver(i).draw(rng, 1)[0]

    def whitened(self, i: int, rng: np.random.Generator) -> Array:
        """The field as independent standard normals, if the draw is right."""
        return self.solver(i).whiten(self.response - self.mean(i), rng)

    def labelled(self, **values: Array) -> xr.Dataset:
        """Arrays (rows, cols) as a Dataset with the grid's coordinates."""
        return xr.Dataset({name: (("row", "col"), v) for name, v in values.items()}, self.coords)


class FittedField:
    """All of a model's grids, and what they share. It has draws once `with_draws` is called."""

    name: str  # the name of the response
    grids: Sequence[FittedGrid]
    count: int  # the number of observed cells; a streamed raster's grid holds only some of them
    attrs: dict[str, Any]
    prior_model: pm.Model  # a PyMC model that holds the priors
    likelihood_model: pm.Model | None  # a PyMC model that holds the likelihood, if there is one
    site_names: Sequence[str] = ()
    shared_spectrum = True
    effects: Sequence[str] = ()  # group effects: too many to summarise, with priors from the model
    roles: Mapping[str, Role] = {}  # of the variables that only serve the sampler
    # The names of what a user added to a `FieldModel`: potentials, and those with observed data.
    added_potentials: Sequence[str] = ()
    added_evidence: Sequence[str] = ()

    def with_draws(self, idata: xr.DataTree, group: str = "posterior") -> Self:
        """Attach the draws of one group of `idata`, after checking that they are this model's."""
        if not isinstance(idata, xr.DataTree):
            raise InputError(
                f"Expected the DataTree that sampling returns; got {type(idata).__name__}."
            )
        if group not in idata.children:
            raise InputError(
                f"This DataTree has no {group!r} group, only {list(idata.children)}. Pass the "
                "result of model.sample()."
            )
        draws = idata[group].to_dataset()
        if not {"chain", "draw"} <= set(draws.dims):
            raise InputError(
                "The draws have lost their chain or draw dimension. Select with a list, as in "
                "sel(chain=[0])."
            )
        self.group = group
        self.draws = draws.transpose("chain", "draw", ...)
        self.chains = draws.sizes["chain"]
        self.length = draws.sizes["draw"]
        self._require_matching(idata)
        return self

    def _require_matching(self, idata: xr.DataTree) -> None:
        """Refuse draws from another model."""
        raise NotImplementedError

    def extend(self, margin: tuple[int, int], covariates: pd.DataFrame | None) -> None:
        """Add unobserved rows and columns round each grid, and fill in unknown covariates."""
        raise NotImplementedError

    def linear_part(self, draws: Sequence[int]) -> tuple[list[Array], Array]:
        """The mean as a linear regression, with a prior that is typical of these draws.

        Returns a list with each grid's stack (1 + k, rows, cols) of the response and the
        regressors, which is zero in the gaps, and the prior precision (k, k) of the coefficients.
        """
        raise NotImplementedError

    @property
    def gaussian(self) -> bool:
        """Whether the field is observed directly. Otherwise it is latent."""
        return self.grids[0].gaussian

    def __len__(self) -> int:
        return self.chains * self.length

    def thinned(self, most: int) -> np.ndarray:
        """Positions (chain, draw) of at most about `most` evenly spread draws."""
        require_count("The number of draws", most, 1, 2**128)
        count = int(np.clip(most // self.chains, 1, self.length))
        return (
            np.arange(self.chains)[:, None] * self.length + np.arange(count) * self.length // count
        )

    @property
    def observed_sites(self) -> list[int]:
        """The positions of the grids that have data. A year may have none."""
        return [site for site, grid in enumerate(self.grids) if grid.observed.any()]

    def by_site(self, parts: Sequence[Any], sites: Sequence[int] | None = None) -> Any:
        """One grid's result as it is, or several along "site", aligned by their labels.

        `sites` gives the grids' positions, if the parts are not of all grids.
        """
        if not self.site_names:
            return parts[0]
        names = self.site_names if sites is None else [self.site_names[site] for site in sites]
        parts = [part.reset_coords(drop=True) for part in parts]
        return xr.concat(parts, pd.Index(names, name="site", dtype=object), join="outer")

    def joined(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        """The grids' maps, over the field's own dimensions."""
        return self.by_site(parts)

    def has_point_masses(self) -> bool:
        """Whether some values of a continuous response have a probability, and not a density."""
        return False

    def reach_gaps(self) -> None:
        """Prepare the grids to give a response in their gaps, which only prediction needs."""

    def review(self, predicted: xr.Dataset) -> None:
        """Warn of anything that a prediction lacks."""

    def record(self, site: int, row: int, col: int) -> dict[str, Any]:
        """The labels that identify a cell, and its observed response."""
        grid = self.grids[site]
        place = {"site": self.site_names[site]} if self.site_names else {}
        place |= {"row": grid.coords["row"][row], "col": grid.coords["col"][col]}
        labels = {
            f"{factor}_level" if factor in CELL_FIGURES else factor: level
            for factor, level in grid.labels(row, col).items()
            if factor not in place
        }
        return place | labels | {"observed": grid.response[row, col]}

    def same_response(self, other: "FittedField") -> bool:
        """Whether both describe the same values on the same cells, so that densities compare."""
        pairs = zip(self.grids, other.grids, strict=False)
        return len(self.grids) == len(other.grids) and all(
            a.continuous == b.continuous and np.array_equal(a.response, b.response, equal_nan=True)
            for a, b in pairs
        )
