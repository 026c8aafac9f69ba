"""What all spectra share: parameters, and the algebra of sums and products."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, mul
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from ..errors import InputError
from ..ops.base import Tensor, as_float
from ..ops.cepstrum import Pair, as_pair
from .covariance import Factor, product_acf, product_log_density
from .priors import Prior, add_variable

Domain = Literal["real", "positive", "correlation", "share"]
# What a user may give for a parameter. None asks for the default prior.
ParameterValue = ArrayLike | Variable | Prior | None


@dataclass(frozen=True)
class Parameter:
    """One of a spectrum's parameters. `value` is a number, a tensor, a `Prior` or None."""

    value: Any
    domain: Domain
    dim: str | None = None
    labels: tuple[str, ...] = ()
    # This is true for a scale of other parameters' priors. The spectrum does not depend on it.
    hyper: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.labels),) if self.dim else ()

    @property
    def free(self) -> bool:
        """Whether the parameter is to be estimated, because it was given no value."""
        return self.value is None or isinstance(self.value, Prior)


def checked(name: str, parameter: Parameter) -> Parameter:
    """Return the parameter with its value as floats. Raise if its shape or its range is wrong."""
    value = parameter.value
    shape = parameter.shape
    if parameter.free:
        return parameter
    if isinstance(value, tuple | list) and any(isinstance(v, Variable) for v in value):
        value = pt.stack([as_float(v) for v in value])
    if not isinstance(value, Variable):
        try:
            value = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} must be numbers, a tensor or a Prior; got {value!r}."
            ) from None
        inside, need = {
            "real": (np.isfinite(value), "finite"),
            "positive": ((value >= 0) & np.isfinite(value), "finite and not negative"),
            "correlation": (np.abs(value) < 1, "strictly between -1 and 1"),
            "share": ((value > 0) & (value < 1), "strictly between 0 and 1"),
        }[parameter.domain]
        if not inside.all():
            raise InputError(f"{name} must be {need}; got {value.tolist()}.")
    actual = value.type.shape if isinstance(value, Variable) else value.shape
    if actual == () and shape and (parameter.dim != "lag" or shape == (1,)):
        value = value + np.zeros(shape)
    elif len(actual) != len(shape) or (shape and actual[0] not in (None, shape[0])):
        need = (
            f"{shape[0]} values, for {parameter.dim} {list(parameter.labels)}"
            if shape
            else "one value"
        )
        raise InputError(
            f"{name} has the wrong length: it needs {need}, but its shape is {actual}."
        )
    return replace(parameter, value=value)


class Owned(NamedTuple):
    """A parameter of a spectrum, given by the component that owns it and its name there."""

    component: Any
    local_name: str  # theta, say, where a model calls it theta_2

    @property
    def parameter(self) -> Parameter:
        return self.component._parameters[self.local_name]


class Spectrum:
    """A spectral density on the lattice: a sum of products of components.

    Combine spectra with `*` and `+`. Lags and frequencies are always (row, col).
    """

    @property
    def _terms(self) -> tuple[tuple["Component", ...], ...]:
        """The summands, each a tuple of factors."""
        raise NotImplementedError

    def __add__(self, other: "Spectrum") -> "Spectrum":
        return (
            Composite(self._terms + other._terms) if isinstance(other, Spectrum) else NotImplemented
        )

    def __mul__(self, other: "Spectrum") -> "Spectrum":
        if not isinstance(other, Spectrum):
            return NotImplemented
        return Composite(tuple(mine + theirs for mine in self._terms for theirs in other._terms))

    @property
    def _components(self) -> list["Component"]:
        """Each distinct component once, in order."""
        return list({id(factor): factor for term in self._terms for factor in term}.values())

    def _named(self) -> dict[str, Owned]:
        """The parameters, by their names in a model: theta, then theta_2."""
        seen: Counter[str] = Counter()
        names = {}
        for component in self._components:
            for name in component._parameters:
                seen[name] += 1
                names[name if seen[name] == 1 else f"{name}_{seen[name]}"] = Owned(component, name)
        return names

    def _named_like(self, kind: type, local_name: str) -> dict[str, Owned]:
        """Return the parameters called `local_name` in all components of this kind.

        One example is the theta of every cepstral factor.
        """
        return {
            name: owned
            for name, owned in self._named().items()
            if isinstance(owned.component, kind) and owned.local_name == local_name
        }

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters, by the names that they have in a posterior."""
        return {name: owned.parameter for name, owned in self._named().items()}

    def with_values(self, **values: Any) -> "Spectrum":
        """A copy in which the named parameters have new values or priors."""
        names = self._named()
        changes: dict[int, dict[str, Any]] = {id(component): {} for component in self._components}
        for name, value in values.items():
            if name not in names:
                raise InputError(f"{self!r} has no parameter {name!r}; it has {list(names)}.")
            component, local_name = names[name]
            changes[id(component)][local_name] = value
        return self._replaced({id(c): c._changed(changes[id(c)]) for c in self._components})

    def _replaced(self, by_id: Mapping[int, "Component"]) -> "Spectrum":
        """A copy with some components swapped, keyed by their `id`."""
        terms = tuple(
            tuple(by_id.get(id(factor), factor) for factor in term) for term in self._terms
        )
        return terms[0][0] if isinstance(self, Component) else Composite(terms)

    def _rough(self) -> "Spectrum":
        """The same spectrum with cheaper quadrature, for a surrogate."""
        return self._replaced({id(part): part._rough_copy() for part in self._components})

    def acf(self, max_lag: Pair) -> Tensor:
        """Autocovariances at lags up to `max_lag`, with lag zero in the middle."""
        return reduce(add, [product_acf(term, as_pair(max_lag, "max_lag")) for term in self._terms])

    def log_density(
        self, row_frequencies: ArrayLike | Tensor, col_frequencies: ArrayLike | Tensor
    ) -> Tensor:
        """The log spectrum at every pair of the given frequencies, in radians a cell."""
        logs = self._term_logs(row_frequencies, col_frequencies)
        return logs[0] if len(logs) == 1 else pt.log(reduce(add, map(pt.exp, logs)))

    def density(
        self, row_frequencies: ArrayLike | Tensor, col_frequencies: ArrayLike | Tensor
    ) -> Tensor:
        """The spectrum, whose mean over all frequencies is the variance."""
        return reduce(add, map(pt.exp, self._term_logs(row_frequencies, col_frequencies)))

    def _term_logs(
        self, row_frequencies: ArrayLike | Tensor, col_frequencies: ArrayLike | Tensor
    ) -> list[Tensor]:
        """Return the log spectrum of each summand. Only the first is broadcast to full shape."""
        down, across = (
            f if isinstance(f, Variable) else np.atleast_1d(np.asarray(f, dtype=float))
            for f in (row_frequencies, col_frequencies)
        )
        logs = [product_log_density(term, down, across) for term in self._terms]
        return [pt.broadcast_to(logs[0], (down.shape[0], across.shape[0])), *logs[1:]]

    @property
    def _noise_terms(self) -> list[tuple["Component", ...]]:
        """The summands that are white noise."""
        return [term for term in self._terms if all(factor._white for factor in term)]

    def noise_variance(self) -> Tensor:
        """The variance of the summands that are white noise."""
        zero = np.zeros(1)
        parts = [
            reduce(mul, [pt.exp(f._log_factor(zero, zero)).sum() for f in term])
            for term in self._noise_terms
        ]
        return reduce(add, parts, as_float(0.0))

    def _without_noise(self) -> "Spectrum":
        return Composite(tuple(term for term in self._terms if term not in self._noise_terms))

    @property
    def _weighted_terms(self) -> Sequence[tuple["Component", ...]]:
        """The summands whose variance a weight divides: the noise, or all if there is none."""
        return self._noise_terms or self._terms

    def _acfs_for_weights(self, max_lag: tuple[int, int]) -> Tensor:
        """Return the two acfs of `WeightedCells`: of the unweighted and the weighted summands."""
        zero = np.zeros((2 * max_lag[0] + 1, 2 * max_lag[1] + 1))
        unweighted = as_float(zero)
        weighted = as_float(zero)
        for term in self._terms:
            if term in self._weighted_terms:
                weighted = weighted + product_acf(term, max_lag)
            else:
                unweighted = unweighted + product_acf(term, max_lag)
        return pt.stack([unweighted, weighted])

    def _units(self, variance: float, typical_weight: float) -> dict[int, float]:
        """Return the variance to which each component's default prior is scaled, by its `id`."""
        units = dict.fromkeys(map(id, self._components), 1.0)
        for term in self._terms:
            # In a product of two scaled factors, only the first takes the data's units.
            first = next((factor for factor in term if factor._carries_scale), None)
            weighted = term in self._weighted_terms
            units[id(first)] = variance * typical_weight if weighted else variance
        return units

    def __repr__(self) -> str:
        return " + ".join(" * ".join(map(repr, term)) for term in self._terms)


class Composite(Spectrum):
    """A sum of products of components, which is what `*` and `+` return."""

    def __init__(self, terms: tuple[tuple["Component", ...], ...]) -> None:
        self._summands = terms

    @property
    def _terms(self) -> tuple[tuple["Component", ...], ...]:
        return self._summands


class Component(Spectrum, Factor):
    """A spectrum with a single factor, which owns its parameters."""

    _parameters: dict[str, Parameter]
    _carries_scale = False  # has a parameter in the data's units

    @property
    def _terms(self) -> tuple[tuple["Component", ...], ...]:
        return ((self,),)

    def _rough_copy(self) -> "Component":
        """Return a version that is cheaper and less accurate, if the component has one."""
        return self

    def _declare(self, **parameters: Parameter) -> None:
        """Check the parameters and store them."""
        self._parameters = {
            name: checked(name, parameter) for name, parameter in parameters.items()
        }

    def _changed(self, values: Mapping[str, Any]) -> Self:
        """Return a copy in which the named parameters have new values or priors."""
        twin = copy.copy(self)
        updated = {n: replace(self._parameters[n], value=v) for n, v in values.items()}
        twin._declare(**{**self._parameters, **updated})
        return twin

    def _tensor(self, name: str) -> Tensor:
        """A parameter's value, which must have been given."""
        parameter = self._parameters[name]
        if parameter.free:
            raise InputError(
                f"{name} of {self!r} has no value. Give it a number or a tensor, or use the "
                "spectrum in a FieldModel or a named GaussianField, which give it a prior."
            )
        value = as_float(parameter.value)
        return pt.specify_shape(value, parameter.shape) if parameter.shape else value

    def _default_prior(self, name: str, variance: float, earlier: Mapping[str, Tensor]) -> Prior:
        """A parameter's prior for data of this variance, given the parameters before it."""
        raise NotImplementedError

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, other than defaults."""
        values = {name: p.value for name, p in self._parameters.items() if p.value is not None}
        return {n: v.tolist() if isinstance(v, np.ndarray) else v for n, v in values.items()}

    def __repr__(self) -> str:
        arguments = [
            repr(v) if n == "order" else f"{n}={v!r}" for n, v in self._arguments().items()
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"


def add_priors(
    spectrum: Spectrum,
    variance: float,
    prefix: str = "",
    sites: Sequence[str] = (),
    typical_weight: float = 1.0,
) -> dict[str, Tensor]:
    """Add a variable for each free parameter to the model in context, and return them by name.

    Default priors are scaled to `variance`. With `sites`, each variable has a leading axis with one
    entry for each site.
    """
    model = pm.modelcontext(None)
    variables = {}
    # Each component's values so far, on which the default priors of its later ones depend.
    values: dict[int, dict[str, Tensor]] = {id(component): {} for component in spectrum._components}
    units = spectrum._units(variance, typical_weight)
    for name, (component, local_name) in spectrum._named().items():
        parameter = component._parameters[local_name]
        earlier = values[id(component)]
        if not parameter.free:
            earlier[local_name] = parameter.value
            continue
        prior = parameter.value
        if prior is None:
            prior = component._default_prior(local_name, units[id(component)], earlier)
        shape = parameter.shape
        dims = []
        if parameter.dim:
            dims = [prefix + parameter.dim + name.removeprefix(local_name)]
            if model.coords.get(dims[0], parameter.labels) != parameter.labels:
                dims = [model.name_for(dims[0])]  # submodels share their dimensions
            model.add_coord(dims[0], parameter.labels)
        if sites:
            shape = (len(sites), *shape)
            dims = ["site", *dims]
        variables[name] = add_variable(prefix + name, prior, shape, dims or None)
        earlier[local_name] = variables[name]
    return variables
