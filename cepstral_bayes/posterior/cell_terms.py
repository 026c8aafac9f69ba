"""A PyMC model's terms as functions of a latent field, and the cell that each element is of."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.moments import mean as mean_of
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor

from ..distributions.gaussian import current_value
from ..errors import InputError
from ..ops.base import Tensor
from ..ops.function import Function
from ..ops.user_graphs import as_pymc_compiles, lowered, plain
from ..solvers.algebra import Array, Cells
from .graphs import as_function_of_draw

NO_CELL = -1  # for an element that does not depend on the field


class OfSignal(Protocol):
    def __call__(
        self,
        i: int,
        signal: Array,
        rng: np.random.Generator | None = None,
        whole: Array | None = None,
    ) -> Array:
        """A term's elements in draw `i`, with this latent field. Totals come from `whole`."""


class Responder(NamedTuple):
    """New values of an observed variable's elements, and their means if PyMC knows those."""

    cells: Cells
    draw: OfSignal
    mean: OfSignal | None


class LogTails(NamedTuple):
    at_most: OfSignal
    below: OfSignal


def depends_on(model: pm.Model, variable: Tensor, signal: Tensor) -> bool:
    """Directly, and not by way of another random variable."""
    inputs = variable.owner.inputs if variable in model.basic_RVs else [variable]
    return signal in ancestors(inputs, blockers=model.basic_RVs)


def _is_total_of(variable: Tensor, signal: Tensor) -> bool:
    reduced = variable.owner is not None and isinstance(variable.owner.op, CAReduce)
    return reduced and all(variable.type.broadcastable) and signal in ancestors([variable])


def _rebuilt(output: Tensor, swaps: dict[Tensor, Tensor]) -> Tensor:
    """As `graph_replace`, but with flat replacements of another length, which that refuses."""
    built: dict[Tensor, Tensor] = {}

    def visit(variable: Tensor) -> Tensor:
        if variable in swaps:
            return visit(swaps[variable]).ravel()
        if variable.owner is None or isinstance(variable.owner.op, CAReduce | Shape | Shape_i):
            return variable  # a mean over the observed cells stays that
        if variable not in built:
            inputs = list(map(visit, variable.owner.inputs))
            node = variable.owner.clone_with_new_inputs(inputs, strict=False)
            built.update(zip(variable.owner.outputs, node.outputs, strict=True))
        return built[variable]

    return visit(output)


class CellTerm:
    """An observed variable, a free one or a potential, cut loose from a latent field.

    What it takes from the whole field, as in `field - field.mean()`, has an input of its own. So
    that can be held while single cells move: an intercept would take up the difference.
    """

    def __init__(
        self,
        model: pm.Model,
        variable: Tensor,
        signal: Tensor,
        shape: tuple[int, int],
        point: xr.Dataset,
    ) -> None:
        """`point` is any one draw at which the density is finite."""
        self.model, self.variable, self.shape = model, variable, shape
        # Stand-ins take the places of the field and of the term's random parents.
        self._signal, self._whole = pt.tensor(shape=shape), pt.tensor(shape=shape)
        others = [rv for rv in model.basic_RVs if rv is not variable]
        reached = set(ancestors([variable], blockers=[*others, signal]))
        self._parents = {rv: rv.type() for rv in others if rv in reached}
        self._loose = graph_replace(variable, self._parents | {signal: self._signal})
        totals = [v for v in ancestors([self._loose]) if _is_total_of(v, self._signal)]
        if totals:
            held = graph_replace(totals, {self._signal: self._whole})
            swaps = dict(zip(totals, held, strict=True))
            self._loose = graph_replace(self._loose, swaps, strict=False)
        self._value = self._parents[variable] = variable.type()
        self.cells = self._cells_at(point)

    def _of_signal(self, tensor: Tensor, draws: xr.Dataset) -> OfSignal:
        swaps = {stand_in: rv for rv, stand_in in self._parents.items()}
        tensors = graph_replace(as_pymc_compiles(lowered([plain(tensor)])), swaps, strict=False)
        argument, values, outputs = as_function_of_draw(
            self.model, draws, tensors, self._signal, self._whole
        )
        function = Function(argument, *outputs)
        generators = [leaf for leaf in function.data if isinstance(leaf.type, RandomType)]

        def evaluate(
            i: int,
            signal: Array,
            rng: np.random.Generator | None = None,
            whole: Array | None = None,
        ) -> Array:
            seeded = function
            if rng is not None and generators:
                seeded = function.with_data(
                    dict(zip(generators, rng.spawn(len(generators)), strict=True))
                )
            fields = signal.ravel(), (signal if whole is None else whole).ravel()
            return np.ravel(seeded(np.concatenate([values[i], *fields])))

        return evaluate

    def _at_value(self, log_probability: Callable[..., Tensor], draws: xr.Dataset) -> OfSignal:
        return self._of_signal(log_probability(self._loose, self._value, warn_rvs=False), draws)

    def log_density(self, draws: xr.Dataset) -> OfSignal:
        if self.variable in self.model.potentials:
            return self._of_signal(self._loose, draws)
        return self._at_value(pm.logp, draws)

    def tails(self, draws: xr.Dataset) -> LogTails | None:
        """The logs of P(at most the value) and of P(below it), where PyMC knows them."""

        def below(rv: Tensor, value: Tensor, warn_rvs: bool) -> Tensor:
            step = 0 if value.dtype.startswith("float") else 1
            return pm.logcdf(rv, value - step, warn_rvs=warn_rvs)

        try:
            return LogTails(self._at_value(pm.logcdf, draws), self._at_value(below, draws))
        except (NotImplementedError, TypeError):
            return None

    def responder(self, draws: xr.Dataset) -> Responder:
        return self._responder(self._loose, self.cells, draws)

    def responder_in_all_cells(self, draws: xr.Dataset) -> Responder | None:
        """If the rest of the graph is as wide as the field, which only running it shows."""
        cells = np.arange(np.prod(self.shape))
        with suppress(ValueError, TypeError, IndexError, AssertionError):
            responder = self._responder(self._over_all_cells(), cells, draws)
            if responder.draw(0, np.zeros(self.shape), np.random.default_rng(0)).size == cells.size:
                return responder
        return None

    def _responder(self, rv: Tensor, cells: Cells, draws: xr.Dataset) -> Responder:
        try:
            mean = self._of_signal(mean_of(rv), draws)
        except (NotImplementedError, pm.exceptions.UndefinedMomentException):
            mean = None
        return Responder(cells, self._of_signal(rv, draws), mean)

    def _over_all_cells(self) -> Tensor:
        """The variable without the indexing, as in `rate[seen]`, that leaves out the gaps."""
        return _rebuilt(self._loose, self._without_gaps())

    def _without_gaps(self) -> dict[Tensor, Tensor]:
        """Each selection of just this term's cells, or count of them, and its like for all."""
        numbers, swaps = np.arange(np.prod(self.shape)).reshape(self.shape), {}
        for variable in ancestors([self._loose]):
            if (node := variable.owner) is None:
                continue
            if isinstance(node.op, AdvancedSubtensor):
                whole, *index = node.inputs
                probe = pt.constant(numbers if whole.ndim == 2 else numbers.ravel())
                if np.array_equal(current_value(node.op(probe, *index)), self.cells):
                    swaps[variable] = whole
            elif hasattr(node.op, "size_param"):
                size = node.op.size_param(node)
                if size is not None and np.array_equal(current_value(size), self.cells.shape):
                    swaps[size] = pt.constant(np.array([numbers.size]))
        return swaps

    def _cells_at(self, point: xr.Dataset) -> Cells:
        """Move half of the cells at a time, by the bits of their numbers, and see what follows."""
        log_density, count = self.log_density(point), int(np.prod(self.shape))
        base = np.random.default_rng(0).uniform(0.01, 0.1, self.shape)
        before, numbers = log_density(0, base), np.arange(count).reshape(self.shape)

        def follows(moved: np.ndarray, whole: Array = base) -> np.ndarray:
            after = log_density(0, base + 0.1 * moved, whole=whole)
            return ~np.isclose(after, before, rtol=1e-13, atol=0, equal_nan=True)

        cells = np.where(follows(np.ones(self.shape)), 0, NO_CELL)
        shared = follows(np.zeros(self.shape), whole=2 * base) & (cells == NO_CELL)
        for bit in range(max(count - 1, 1).bit_length()):
            is_set = (numbers >> bit) % 2 == 1
            with_set = follows(is_set)
            shared |= with_set & follows(~is_set)
            cells = np.where(with_set, np.maximum(cells, 0) + 2**bit, cells)
        if shared.any():
            raise InputError(
                f"An element of {self.variable.name} depends on several cells of the latent field, "
                "as a row's total would. This needs each to depend on one cell. Prior sensitivity "
                "does not, and nor does pm.sample_posterior_predictive."
            )
        return cells
