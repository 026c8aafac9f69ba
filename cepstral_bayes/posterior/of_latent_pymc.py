"""The fitted field of any PyMC model whose observed cells are independent given a `LatentField`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..distributions.latent import Latent, latent_fields
from ..errors import DataWarning, InputError, warn
from ..inference.draw_solver import DrawSolver
from ..ops.base import Tensor
from ..regression.families import Tails
from ..solvers.algebra import Array, Cells
from ..spectra import Spectrum
from .cell_terms import NO_CELL, CellTerm, LogTails, OfSignal, Responder, depends_on
from .fitted import ByDraw, FittedGrid
from .graphs import require_same_data, typical_point
from .latent_grid import LatentGrid
from .of_pymc import OwnField, principal_directions

_SIMULATIONS = 4  # at each node, where PyMC has no distribution function


class Choice(NamedTuple):
    observed: Tensor
    latent: Latent

    @property
    def name(self) -> str:
        """PyMC splits a variable that has NaN into name_observed and name_unobserved."""
        return self.observed.name.removesuffix("_observed")


def latent_choices(model: pm.Model) -> list[Choice]:
    return [
        Choice(observed, latent)
        for observed in model.observed_RVs
        for latent in latent_fields(model)
        if depends_on(model, observed, latent.signal)
    ]


def _layers(cells: Cells) -> list[Cells]:
    """The elements that are each cell's first, then those that are its second, and so on."""
    turns = pd.Series(cells).groupby(cells).cumcount().to_numpy()
    turns = np.where(cells == NO_CELL, -1, turns)
    return [np.flatnonzero(turns == turn) for turn in range(turns.max() + 1)]


class LatentSpectrum(OwnField):
    """A latent field without its likelihood: one grid, in which nothing is observed."""

    def __init__(self, model: pm.Model, choice: Choice) -> None:
        super().__init__(model, choice.observed, choice.latent.spectrum)
        self.grids = [_Unobserved(self, choice.latent.shape)]
        self.count = self.grids[0].response.size

    def _require_matching(self, idata: xr.DataTree) -> None:
        require_same_data(self.model, idata, self.draws, self.model.named_vars)


class _Unobserved(FittedGrid):
    def __init__(self, field: OwnField, shape: tuple[int, int]) -> None:
        self._field, self.response = field, np.full(shape, np.nan)

    def spectral(self, outputs: Callable[[Spectrum], Any]) -> ByDraw:
        return self._field.spectral(outputs)


class OwnLatentField(OwnField):
    """Where cells are observed more than once, each turn is a grid, and counts as a site."""

    def __init__(self, model: pm.Model, choice: Choice) -> None:
        observed, self.latent = choice
        super().__init__(model, observed, self.latent.spectrum)
        self.name, self.shape = choice.name, self.latent.shape
        self.coords = self.coords_of(model[self.latent.name], self.shape)
        self.term = self._term(observed)
        self.values, cells = self.values.ravel(), self.term.cells
        if len(cells) != len(self.values) or (cells == NO_CELL).all():
            raise InputError(
                f"{observed.name} has no density for each cell, given {self.latent.name}. Use a "
                "likelihood of independent cells, such as Poisson or StudentT."
            )
        if apart := int(np.sum(cells == NO_CELL)):
            warn(
                f"{apart:,} values of {observed.name} do not depend on {self.latent.name}, and are "
                "left out of this.",
                DataWarning,
            )
        self.count, layers = len(cells) - apart, _layers(cells)
        self.site_names = [str(turn) for turn in range(len(layers))] if len(layers) > 1 else []
        self.grids = [_Layer(self, elements) for elements in layers]

    def _term(self, variable: Tensor) -> CellTerm:
        return CellTerm(self.model, variable, self.latent.signal, self.shape, self._point)

    @cached_property
    def _point(self) -> xr.Dataset:
        return typical_point(self.model)

    @cached_property
    def other_terms(self) -> list[CellTerm]:
        """All else that depends on the field, such as a second observed variable."""
        model, signal = self.model, self.latent.signal
        others = [v for v in (*model.basic_RVs, *model.potentials) if v is not self.variable]
        return [self._term(v) for v in others if depends_on(model, v, signal)]

    def _require_matching(self, idata: xr.DataTree) -> None:
        require_same_data(self.model, idata, self.draws, self.model.named_vars)
        self.log_density = self.term.log_density(self.draws)
        for of_earlier_draws in ("other_densities", "tails", "responder", "gap_responder"):
            vars(self).pop(of_earlier_draws, None)

    @cached_property
    def other_densities(self) -> list[tuple[Cells, OfSignal]]:
        return [(term.cells, term.log_density(self.draws)) for term in self.other_terms]

    @cached_property
    def tails(self) -> LogTails | None:
        return self.term.tails(self.draws)

    @cached_property
    def responder(self) -> Responder:
        return self.term.responder(self.draws)

    @cached_property
    def gap_responder(self) -> Responder | None:
        """One that reaches the gaps, if the model says what would be observed there."""
        if (imputed := self.model.named_vars.get(f"{self.name}_unobserved")) is not None:
            return self._term(imputed).responder(self.draws)
        if len(self.grids) == 1 and not self.grids[0].observed.all():
            return self.term.responder_in_all_cells(self.draws)
        return None

    def review(self, predicted: xr.Dataset) -> None:
        if lacking := int(predicted["mean"].isnull().sum()):
            warn(
                f"The model does not say what {self.name} would be in {lacking:,} gaps, so only "
                "the signal is given there. Build the likelihood's parameters over the whole grid, "
                "and index them last, as in mu=rate[seen].",
                DataWarning,
            )

    def joined(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        dims = dict(zip(("row", "col"), self.coords, strict=True))
        return self.by_site(parts).rename({old: new for old, new in dims.items() if old != new})


class _Layer(LatentGrid):
    field: OwnLatentField

    def __init__(self, field: OwnLatentField, elements: Cells) -> None:
        self.field, self._elements = field, elements
        self._cells = field.term.cells[elements]
        self.latent_name, self.latent_shape = field.latent.white, field.shape
        self.response = self._laid_out(field.values, np.nan)
        self.coords = dict(zip(("row", "col"), field.coords.values(), strict=True))
        self.draw_solver = DrawSolver(self.observed, field.latent.torus)
        self.continuous = field.variable.dtype.startswith("float")
        self.counts = not self.continuous and bool(
            field.values.min() >= 0 and field.values.max() > 1
        )

    def _laid_out(self, by_element: Array, gaps: float) -> Array:
        grid = np.full(self.latent_shape, gaps)
        grid.flat[self._cells] = by_element[self._elements]
        return grid

    def spectral(self, outputs: Callable[[Spectrum], Any]) -> ByDraw:
        return self.field.spectral(outputs)

    def mean(self, i: int) -> Array:
        """The expected response where the field is 0: the graph does not say what its link is."""
        mean, _ = self.moments(i, np.zeros(self.shape), np.random.default_rng([0, i]))
        return mean

    def trend_space(self) -> tuple[Array, Array]:
        directions = np.ones((1, *self.shape))
        if self.field.responder.mean is not None:
            means = [self.mean(i)[self.observed] for i in self.field.thinned(200).ravel()]
            _, leading = principal_directions(np.array(means), int(self.observed.sum()) // 2)
            directions = np.concatenate([directions, np.zeros((len(leading), *self.shape))])
            directions[1:, self.observed] = leading
        return np.zeros(self.shape), directions

    def log_density(self, i: int, signals: Array) -> Array:
        return np.array(
            [
                self._laid_out(values, 0.0)
                for values in self._for_each(self.field.log_density, i, signals)
            ]
        )

    def _for_each(self, function: OfSignal, i: int, signals: Array) -> list[Array]:
        drawn = self.signal(i)
        return [function(i, signal, whole=drawn) for signal in signals]

    @cached_property
    def has_other_evidence(self) -> bool:  # type: ignore[override]
        elsewhere = (np.isin(term.cells, self._cells).any() for term in self.field.other_terms)
        return len(self.field.grids) > 1 or any(elsewhere)

    def log_other_evidence(self, i: int, signals: Array) -> Array:
        of_other_layers = self.field.term.cells.copy()
        of_other_layers[self._elements] = NO_CELL
        totals = np.zeros((len(signals), 1 + self.response.size))
        for cells, density in [
            (of_other_layers, self.field.log_density),
            *self.field.other_densities,
        ]:
            for total, values in zip(totals, self._for_each(density, i, signals), strict=True):
                np.add.at(total, cells - NO_CELL, values)
        return totals[:, 1:].reshape(signals.shape)

    def tails(self, i: int, signals: Array, rng: np.random.Generator) -> Tails:
        if self.field.tails is None:
            fresh = np.array(
                [[self.respond(i, signal, rng) for signal in signals] for _ in range(_SIMULATIONS)]
            )
            return Tails(np.mean(fresh <= self.response, 0), np.mean(fresh >= self.response, 0))
        at_most, below = (
            np.array(
                [self._laid_out(values, np.nan) for values in self._for_each(log_cdf, i, signals)]
            )
            for log_cdf in self.field.tails
        )
        return Tails(np.exp(at_most), -np.expm1(below))

    def _from_all(self, values: Callable[[Responder], Array]) -> Array:
        grid = self._laid_out(values(self.field.responder), np.nan)
        if (in_gaps := self.field.gap_responder) is not None:
            lacking = (in_gaps.cells != NO_CELL) & ~self.observed.flat[in_gaps.cells]
            grid.flat[in_gaps.cells[lacking]] = values(in_gaps)[lacking]
        return grid

    def respond(self, i: int, signal: Array, rng: np.random.Generator) -> Array:
        return self._from_all(lambda responder: responder.draw(i, signal, rng))

    def moments(self, i: int, signal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        mean = self._from_all(lambda responder: (responder.mean or responder.draw)(i, signal, rng))
        if self.field.responder.mean is None:
            return mean, np.zeros(self.shape)
        return mean, (self.respond(i, signal, rng) - mean) ** 2
