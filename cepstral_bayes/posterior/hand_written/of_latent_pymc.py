"""The fitted field of any PyMC model whose observed cells are independent given a `LatentField`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from ...arrays import Array, Cells
from ...distributions.latent import LatentFieldInfo, latent_fields
from ...errors import DataWarning, InputError, warn
from ...inference.draw_solver import DrawSolver
from ...ops.base import Tensor
from ...regression.families import Tails
from ...spectra import Spectrum
from ..fitted import ByDraw, FittedGrid
from ..graphs import require_same_data, typical_point
from ..latent_grid import LatentGrid
from .cell_probes import NO_CELL
from .cell_terms import CellTerm, LogTails, OfSignal, Responder, depends_on
from .gap_responses import Batch, GapResponses
from .imputation import imputed
from .of_pymc import OwnField, principal_directions
from .selections import Selections
from .visits import Visit, layering

_SIMULATIONS = 4  # at each node, where PyMC has no distribution function
_LEAST_POINT_MASS = 1e-4  # A smaller step in a distribution function may be rounding.


class Choice(NamedTuple):
    observed: Tensor
    latent: LatentFieldInfo
    name: str  # the user's, as PyMC renames a variable that it imputes


def latent_choices(model: pm.Model) -> list[Choice]:
    choices = []
    for observed in model.observed_RVs:
        parts = imputed(model, observed)
        name = observed.name if parts is None else parts.joined.name
        fields = [f for f in latent_fields(model) if depends_on(model, observed, f.signal)]
        choices += [Choice(observed, latent, name) for latent in fields]
    return choices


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
        self._field = field
        self.response = np.full(shape, np.nan)

    def spectral(self, outputs: Callable[[Spectrum], Any]) -> ByDraw:
        return self._field.spectral(outputs)


class OwnLatentField(OwnField):
    """Where cells are observed more than once, each layer is a grid, and counts as a site."""

    def __init__(self, model: pm.Model, choice: Choice) -> None:
        super().__init__(model, choice.observed, choice.latent.spectrum)
        self.name = choice.name
        self.latent = choice.latent
        self.shape = self.latent.shape
        self.coords = self.coords_of(model[self.latent.name], self.shape)
        self.term = self._term(choice.observed)
        self.values = self._by_element(self.values.ravel())
        seen = ~np.isnan(self.values)
        cells = self.term.cells
        if len(cells) != len(self.values) or (cells[seen] == NO_CELL).all():
            raise InputError(
                f"{self.name} has no density for each cell, given {self.latent.name}. Use a "
                "likelihood of independent cells, such as Poisson or StudentT."
            )
        if apart := int(np.sum(cells[seen] == NO_CELL)):
            warn(
                f"{apart:,} values of {self.name} do not depend on {self.latent.name}, and are "
                "left out of this.",
                DataWarning,
            )
        self.count = int(seen.sum()) - apart
        self._selections = Selections(self.term)
        self._layering = layering(self._selections)
        layers, key = self._layering
        self.grids: list[_VisitGrid] = [_VisitGrid(self, layer) for layer in layers]
        self.attrs["latent_field"] = self.latent.name
        if len(layers) > 1:
            self.site_names = [str(number) for number in range(len(layers))]
            self.attrs["sites"] = key.description if key else "the order of each cell's records"

    def _by_element(self, data: Array) -> Array:
        if self.term.imputed is None:
            return data
        values = np.full(self.term.imputed.seen.size, np.nan)
        values[self.term.imputed.seen.ravel()] = data
        return values

    def _term(self, variable: Tensor) -> CellTerm:
        return CellTerm(self.model, variable, self.latent.signal, self.shape, self._point)

    @cached_property
    def _point(self) -> xr.Dataset:
        return typical_point(self.model)

    @cached_property
    def other_terms(self) -> list[CellTerm]:
        """All else that depends on the field, such as a second observed variable."""
        model = self.model
        signal = self.latent.signal
        # An imputed variable's observed part stands for the whole of it.
        free = [rv for rv in model.free_RVs if imputed(model, rv) is None]
        others = [
            v for v in (*free, *model.observed_RVs, *model.potentials) if v is not self.variable
        ]
        return [self._term(v) for v in others if depends_on(model, v, signal)]

    def _require_matching(self, idata: xr.DataTree) -> None:
        require_same_data(self.model, idata, self.draws, self.model.named_vars)
        self.log_density = self.term.log_density(self.draws)
        for of_earlier_draws in ("other_densities", "log_density_of_values", "tails", "responder"):
            vars(self).pop(of_earlier_draws, None)
        for grid in self.grids:
            grid.gap_batches = []
            grid.last_densities = None

    @cached_property
    def other_densities(self) -> list[tuple[Cells, OfSignal[Array]]]:
        return [(term.informed_cells, term.log_density(self.draws)) for term in self.other_terms]

    @cached_property
    def log_density_of_values(self) -> OfSignal[Array]:
        return self.term.log_density_of(self.term.graph, self.draws)

    @cached_property
    def tails(self) -> LogTails | None:
        return self.term.tails(self.draws)

    @cached_property
    def responder(self) -> Responder:
        if not self.can_respond:
            raise InputError(
                f"This needs new values of {self.name}, which PyMC cannot draw. Give its "
                "distribution a random= or a dist=. checks.loo and prior sensitivity need neither."
            )
        return self.term.responder(self.draws)

    @cached_property
    def can_respond(self) -> bool:
        try:
            self.term.value_at_point(self.term.graph)
        except NotImplementedError:
            return False
        except ValueError:  # A parameter is out of range there, which need not be so in a draw.
            return True
        return True

    def has_point_masses(self) -> bool:
        grid = self.grids[0]
        if not grid.continuous or self.tails is None:
            return False
        at_most, below = (np.exp(tail(0, grid.signal(0))) for tail in self.tails)
        return bool(np.any((at_most - below)[~np.isnan(self.values)] > _LEAST_POINT_MASS))

    def reach_gaps(self) -> None:
        complete = all(len(grid.layer.elements) == grid.response.size for grid in self.grids)
        if complete or not self._selections.outermost:
            return
        gaps = GapResponses(self._selections, self._layering, self.values, self.draws)
        self.gap_responder = gaps.responder
        for grid in self.grids:
            grid.gap_batches = gaps.batches(grid.layer)

    def review(self, predicted: xr.Dataset) -> None:
        if lacking := int(predicted["mean"].isnull().sum()):
            warn(
                f"The model does not say what {self.name} would be in {lacking:,} gaps, so only "
                "the signal is given there. Build the likelihood's parameters over the whole grid, "
                "without NaN, and index them last, as in mu=rate[seen].",
                DataWarning,
            )

    def joined(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        layers, key = self._layering
        if key is None and len({len(layer.elements) for layer in layers}) > 1:
            warn(
                f"Some cells have more values of {self.name} than others, and the model does not "
                "show which year or visit each is from. So site k holds each cell's kth record, "
                "and a gap moves the later records forward. To keep them in place, give the "
                "likelihood's parameters a leading axis, and index them last, as in mu=rate[seen].",
                DataWarning,
            )
        dims = dict(zip(("row", "col"), self.coords, strict=True))
        maps = self.by_site(parts).rename({old: new for old, new in dims.items() if old != new})
        labels = [grid.layer.labels for grid in self.grids]
        unused = [dim for dim in labels[0] if dim not in maps.variables]
        return maps.assign_coords({dim: ("site", [each[dim] for each in labels]) for dim in unused})


def _steps_into_a_tail(values: Array, continuous: bool) -> tuple[Array, Array]:
    """Distances from a value, which grow geometrically, and the width that each stands for."""
    if continuous:
        low, high = np.nanquantile(values, [0.1, 0.9])
        distances = (high - low or 1.0) * np.exp(np.arange(-9.0, 6.0))
        return distances, distances
    edges = np.unique(np.round(1.5 ** np.arange(22))) - 1
    return (edges[:-1] + edges[1:] - 1) // 2, np.diff(edges)


class _Evaluated(NamedTuple):
    draw: int
    signals: Array
    log_densities: list[Array]


class _VisitGrid(LatentGrid):
    field: OwnLatentField

    def __init__(self, field: OwnLatentField, layer: Visit) -> None:
        self.field = field
        self.layer = layer
        self.gap_batches: list[Batch] = []
        self.last_densities: _Evaluated | None = None
        self._cells = field.term.cells[layer.elements]
        self.latent_name = field.latent.white
        self.latent_shape = field.shape
        self.response = self._laid_out(field.values, np.nan)
        self.coords = dict(zip(("row", "col"), field.coords.values(), strict=True))
        self.draw_solver = DrawSolver(self.observed, field.latent.torus)
        self.continuous = field.variable.dtype.startswith("float")
        self.counts = not self.continuous and bool(
            np.nanmin(field.values) >= 0 and np.nanmax(field.values) > 1
        )

    def labels(self, row: int, col: int) -> dict[str, Any]:
        return self.layer.labels

    def _laid_out(self, by_element: Array, gaps: float) -> Array:
        grid = np.full(self.latent_shape, gaps)
        grid.flat[self._cells] = by_element[self.layer.elements]
        return grid

    def spectral(self, outputs: Callable[[Spectrum], Any]) -> ByDraw:
        return self.field.spectral(outputs)

    def mean(self, i: int) -> Array:
        """The expected response where the field is 0: the graph does not say what its link is."""
        return self._mean_or_draw(i, np.zeros(self.shape), np.random.default_rng([0, i]))

    def trend_space(self) -> tuple[Array, Array]:
        directions = np.ones((1, *self.shape))
        if self.field.responder.mean is not None:
            means = [self.mean(i)[self.observed] for i in self.field.thinned(200).ravel()]
            _, leading = principal_directions(np.array(means), int(self.observed.sum()) // 2)
            directions = np.concatenate([directions, np.zeros((len(leading), *self.shape))])
            directions[1:, self.observed] = leading
        return np.zeros(self.shape), directions

    def log_density(self, i: int, signals: Array) -> Array:
        laid = [self._laid_out(values, np.nan) for values in self._of_all_layers(i, signals)]
        return np.where(self.observed, laid, 0.0)

    def _of_all_layers(self, i: int, signals: Array) -> list[Array]:
        """Every element's log-density. The last is kept, as the other evidence needs it too."""
        last = self.last_densities
        if last is None or last.draw != i or last.signals is not signals:
            last = _Evaluated(i, signals, self._for_each(self.field.log_density, i, signals))
            self.last_densities = last
        return last.log_densities

    def _for_each(self, function: OfSignal[Array], i: int, signals: Array) -> list[Array]:
        drawn = self.signal(i)
        return [function(i, signal, whole=drawn) for signal in signals]

    def _on_grid(self, function: OfSignal[Array], i: int, signals: Array) -> Array:
        return np.array([self._laid_out(v, np.nan) for v in self._for_each(function, i, signals)])

    @cached_property
    def has_other_evidence(self) -> bool:  # type: ignore[override]
        elsewhere = (np.isin(t.informed_cells, self._cells).any() for t in self.field.other_terms)
        return len(self.field.grids) > 1 or any(elsewhere)

    def log_other_evidence(self, i: int, signals: Array) -> Array:
        of_other_layers = self.field.term.informed_cells.copy()
        of_other_layers[self.layer.elements] = NO_CELL
        totals = np.zeros((len(signals), 1 + self.response.size))
        terms = [(of_other_layers, self._of_all_layers(i, signals))]
        for cells, density in self.field.other_densities:
            terms.append((cells, self._for_each(density, i, signals)))
        for cells, log_densities in terms:
            for total, values in zip(totals, log_densities, strict=True):
                np.add.at(total, cells - NO_CELL, values)
        return totals[:, 1:].reshape(signals.shape)

    def tails(self, i: int, signals: Array, rng: np.random.Generator) -> Tails:
        if self.field.tails is None:
            fresh = np.array(
                [[self.respond(i, signal, rng) for signal in signals] for _ in range(_SIMULATIONS)]
            )
            return Tails(np.mean(fresh <= self.response, 0), np.mean(fresh >= self.response, 0))
        at_most, below = (self._on_grid(log_cdf, i, signals) for log_cdf in self.field.tails)
        # A tail that PyMC cannot compute is no evidence against a value.
        return Tails(*np.nan_to_num([np.exp(at_most), -np.expm1(below)], nan=1.0))

    @property
    def can_respond(self) -> bool:
        return self.field.can_respond

    @property
    def simulates_tails(self) -> bool:
        return self.field.tails is None

    def integrated_tails(self, i: int, signals: Array) -> Tails:
        values = np.nan_to_num(self.field.values)
        distances, widths = _steps_into_a_tail(self.field.values, self.continuous)
        drawn = self.signal(i)
        tails = np.zeros((2, *signals.shape))
        for tail, direction in zip(tails, (-1, 1), strict=True):
            for at_node, signal in zip(tail, signals, strict=True):
                log_densities = [
                    self.field.log_density_of_values(i, signal, whole=drawn, more=[values + step])
                    for step in direction * distances
                ]
                at_node[:] = self._laid_out(widths @ np.nan_to_num(np.exp(log_densities)), np.nan)
        return Tails(*np.minimum(tails, 1.0))

    def _in_all_cells(
        self,
        part: Callable[[Responder], OfSignal[Array]],
        i: int,
        signal: Array,
        rng: np.random.Generator,
    ) -> Array:
        grid = self._laid_out(part(self.field.responder)(i, signal, rng), np.nan)
        for batch in self.gap_batches:
            values = part(self.field.gap_responder)(i, signal, rng, more=batch.pointers)
            grid.flat[batch.cells] = values[batch.elements]
        return grid

    def respond(self, i: int, signal: Array, rng: np.random.Generator) -> Array:
        return self._in_all_cells(lambda responder: responder.draw, i, signal, rng)

    def _mean_or_draw(self, i: int, signal: Array, rng: np.random.Generator) -> Array:
        return self._in_all_cells(
            lambda responder: responder.mean or responder.draw, i, signal, rng
        )

    def moments(self, i: int, signal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        mean = self._mean_or_draw(i, signal, rng)
        if self.field.responder.mean is None:
            return mean, np.zeros(self.shape)
        return mean, (self.respond(i, signal, rng) - mean) ** 2
