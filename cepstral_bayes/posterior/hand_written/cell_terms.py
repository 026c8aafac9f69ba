"""A PyMC model's terms as functions of a latent field, and the cell that each element is of."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.moments import mean as mean_of
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from ...arrays import Array, Cells
from ...distributions.gaussian import current_value
from ...errors import InputError
from ...ops.base import Tensor
from ...ops.tape.function import Function
from ...ops.user_graphs import as_pymc_compiles, lowered, plain
from ..graphs import as_function_of_draw
from .cell_probes import NO_CELL, SEVERAL_CELLS, UNCLEAR, probed_cells
from .imputation import Imputed, imputed


class OfSignal[R](Protocol):
    def __call__(
        self,
        i: int,
        signal: Array,
        rng: np.random.Generator | None = None,
        whole: Array | None = None,
        more: Sequence[np.ndarray] = (),
    ) -> R:
        """A term's elements in draw `i`, with this latent field.

        Totals are taken from the field `whole`. `more` has the values of any further inputs.
        """


class Responder(NamedTuple):
    """New values of an observed variable's elements, and their means if PyMC knows those."""

    draw: OfSignal[Array]
    mean: OfSignal[Array] | None


class LogTails(NamedTuple):
    at_most: OfSignal[Array]
    below: OfSignal[Array]


def depends_on(model: pm.Model, variable: Tensor, signal: Tensor) -> bool:
    """Directly, and not by way of another random variable."""
    inputs = variable.owner.inputs if variable in model.basic_RVs else [variable]
    return signal in ancestors(inputs, blockers=model.basic_RVs)


def is_total(variable: Tensor) -> bool:
    """Whether it is one number that sums up an array, as a mean or a maximum does."""
    reduced = variable.owner is not None and isinstance(variable.owner.op, CAReduce)
    return reduced and all(variable.type.broadcastable)


def _is_distribution(variable: Tensor) -> bool:
    node = variable.owner
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def _parameters(rv: Tensor, core_ndim: int = 0) -> Iterator[tuple[Tensor, int]]:
    """Those of a distribution and of its components, each with its number of trailing axes."""
    op = rv.owner.op
    if getattr(op, "ndims_params", None) is None:
        pairs = [(value, 0) for value in rv.owner.inputs]
    else:
        pairs = list(zip(op.dist_params(rv.owner), op.ndims_params, strict=True))
    for value, ndim in pairs:
        if _is_distribution(value):
            yield from _parameters(value, core_ndim + ndim)
        elif getattr(value.type, "dtype", "").startswith("float"):
            yield value, core_ndim + ndim


class CellTerm:
    """An observed variable, a free one or a potential, cut loose from a latent field.

    What it takes from the whole field, as in `field - field.mean()`, has an input of its own. So
    that can be held while single cells move: an intercept would take up the difference.

    A variable that PyMC imputes is one term, with the shape that the user gave it.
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
        self.model = model
        self.shape = shape
        self.point = point
        self.imputed = imputed(model, variable)
        self.variable = variable if self.imputed is None else self.imputed.joined
        graph = variable if self.imputed is None else self.imputed.distribution()
        # Stand-ins take the places of the field and of the term's random parents.
        self.signal = pt.tensor(shape=shape)
        self._whole = pt.tensor(shape=shape)
        others = [rv for rv in model.basic_RVs if rv is not variable]
        reached = set(ancestors([graph], blockers=[*others, signal]))
        stand_ins = {rv: rv.type(rv.name) for rv in others if rv in reached}
        self.graph = self._with_totals_held(graph_replace(graph, stand_ins | {signal: self.signal}))
        self._value = graph.type()
        self._originals = {stand_in: rv for rv, stand_in in stand_ins.items()}
        self._originals[self._value] = (
            variable if self.imputed is None else self._whole_value(self.imputed)
        )
        self.cells = self._verified_cells()

    def _with_totals_held(self, graph: Tensor) -> Tensor:
        totals = [v for v in ancestors([graph]) if is_total(v) and self.signal in ancestors([v])]
        if not totals:
            return graph
        held = graph_replace(totals, {self.signal: self._whole})
        return graph_replace(graph, dict(zip(totals, held, strict=True)), strict=False)

    @cached_property
    def _uses_imputed_values(self) -> bool:
        """Whether another term depends on them. If none does, they integrate out."""
        if self.imputed is None:
            return False
        terms = [*self.model.basic_RVs, *self.model.potentials]
        return any(depends_on(self.model, term, self.imputed.unobserved) for term in terms)

    def _whole_value(self, parts: Imputed) -> Tensor:
        if self._uses_imputed_values:
            return parts.joined
        data = current_value(self.model.rvs_to_values[parts.observed])
        filled = np.full(parts.seen.shape, data.flat[0], parts.joined.dtype)
        filled[parts.seen] = data.ravel()
        return pt.constant(filled)

    @cached_property
    def informed_cells(self) -> Cells:
        """`cells`, without those of the elements that say nothing about the field."""
        if self.imputed is None or self._uses_imputed_values:
            return self.cells
        return np.where(self.imputed.seen.ravel(), self.cells, NO_CELL)

    def functions_of(
        self, tensors: Sequence[Tensor], draws: xr.Dataset, inputs: Sequence[Tensor] = ()
    ) -> OfSignal[list[Array]]:
        """Tensors of this term's stand-ins, and of further `inputs` of known shapes."""
        tensors = as_pymc_compiles(lowered(list(map(plain, tensors))))
        tensors = graph_replace(tensors, self._originals, strict=False)
        argument, values, outputs = as_function_of_draw(
            self.model, draws, tensors, self.signal, self._whole, *inputs
        )
        function = Function(argument, outputs)
        generators = [leaf for leaf in function.data if isinstance(leaf.type, RandomType)]

        def evaluate(
            i: int,
            signal: Array,
            rng: np.random.Generator | None = None,
            whole: Array | None = None,
            more: Sequence[np.ndarray] = (),
        ) -> list[Array]:
            seeded = function
            if rng is not None and generators:
                seeded = function.with_data(
                    dict(zip(generators, rng.spawn(len(generators)), strict=True))
                )
            arrays = [values[i], signal, signal if whole is None else whole, *more]
            return seeded(np.concatenate([array.ravel() for array in arrays]))

        return evaluate

    def function_of(
        self, tensor: Tensor, draws: xr.Dataset, inputs: Sequence[Tensor] = ()
    ) -> OfSignal[Array]:
        """As `functions_of`, for one tensor, which is flattened."""
        evaluate = self.functions_of([tensor], draws, inputs)
        return lambda *arguments, **keywords: np.ravel(evaluate(*arguments, **keywords))

    def value_at_point(self, tensor: Tensor) -> np.ndarray:
        (value,) = self.functions_of([tensor], self.point)(0, np.zeros(self.shape))
        return value

    @cached_property
    def _log_density(self) -> Tensor:
        if self.variable in self.model.potentials:
            return self.graph
        return pm.logp(self.graph, self._value, warn_rvs=False)

    def log_density(self, draws: xr.Dataset) -> OfSignal[Array]:
        return self.function_of(self._log_density, draws)

    def log_density_of(
        self, rv: Tensor, draws: xr.Dataset, inputs: Sequence[Tensor] = ()
    ) -> OfSignal[Array]:
        """Of `graph` or a variant of it, at values that are given after the other `inputs`."""
        value = pt.tensor(shape=self.element_shape)
        log_density = pm.logp(rv, value.astype(rv.dtype), warn_rvs=False)
        return self.function_of(log_density, draws, [*inputs, value])

    def tails(self, draws: xr.Dataset) -> LogTails | None:
        """The logs of P(at most the value) and of P(below it), where PyMC knows them.

        They differ for a continuous variable too, if it has a point mass, as a censored one has.
        """
        value = self._value
        step = 1e-12 * abs(value) + 1e-300 if value.dtype.startswith("float") else 1
        try:
            tails = [pm.logcdf(self.graph, end, warn_rvs=False) for end in (value, value - step)]
        except (NotImplementedError, TypeError):
            return None
        return LogTails(*(self.function_of(tail, draws) for tail in tails))

    def responder(
        self, draws: xr.Dataset, rv: Tensor | None = None, inputs: Sequence[Tensor] = ()
    ) -> Responder:
        """`rv` is a variant of this term's `graph`."""
        rv = self.graph if rv is None else rv
        try:
            mean = self.function_of(mean_of(rv), draws, inputs)
        except (NotImplementedError, pm.exceptions.UndefinedMomentException):
            mean = None
        return Responder(self.function_of(rv, draws, inputs), mean)

    def parameters(
        self, draws: xr.Dataset, rv: Tensor | None = None, inputs: Sequence[Tensor] = ()
    ) -> OfSignal[Array]:
        """A row for each element, with those parameters that broadcast against the elements."""
        rv = self.graph if rv is None else rv
        found = list(_parameters(rv)) if _is_distribution(rv) else []
        evaluate = (
            self.functions_of([value for value, _ in found], draws, inputs) if found else None
        )
        shape = self.element_shape
        count = int(np.prod(shape))

        def by_element(*arguments: object, **keywords: object) -> Array:
            columns = [np.zeros((count, 0))]
            values = evaluate(*arguments, **keywords) if evaluate else []  # type: ignore[arg-type]
            for value, (_, core_ndim) in zip(values, found, strict=True):
                whole = (*shape, *value.shape[max(value.ndim - core_ndim, 0) :])
                if broadcasts_to(value.shape, whole):
                    columns.append(np.broadcast_to(value, whole).reshape(count, -1))
            return np.hstack(columns)

        return by_element

    def _verified_cells(self) -> Cells:
        """By the density, and by the parameters where the density does not respond to the field.

        That of a hurdle's zero does not. The parameters are believed only if they give the same
        cell as the density for every element where both give one.
        """
        log_density = self.functions_of([self._log_density], self.point)
        self.element_shape = log_density(0, np.zeros(self.shape))[0].shape
        cells = self._probe(lambda *fields: np.reshape(log_density(*fields), (-1, 1)))
        undecided = np.isin(cells, [NO_CELL, UNCLEAR])
        if undecided.any():
            by_parameters = self._probe(self.parameters(self.point))
            decided = by_parameters >= 0
            if np.array_equal(by_parameters[decided & ~undecided], cells[decided & ~undecided]):
                cells = np.where(undecided & decided, by_parameters, cells)
        if (cells == SEVERAL_CELLS).any():
            raise InputError(
                f"An element of {self.variable.name} depends on several cells of the latent field, "
                "as a row's total would. This needs each to depend on one cell. Prior sensitivity "
                "does not, and nor does pm.sample_posterior_predictive."
            )
        if unclear := int(np.sum(cells == UNCLEAR)):
            raise InputError(
                f"The density of {unclear:,} values of {self.variable.name} hardly changes with "
                "the latent field, so their cells cannot be found. Give the model's variables an "
                "initval near the fit."
            )
        return cells

    def _probe(self, function: Callable[..., Array]) -> Cells:
        return probed_cells(lambda signal, whole: function(0, signal, None, whole), self.shape)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(side in (1, wanted) for side, wanted in pairs)
