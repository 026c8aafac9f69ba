"""What a user did to a `FieldModel`'s PyMC model: finding it, and carrying it to another model."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import cloudpickle
import pymc as pm
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.sharedvar import TensorSharedVariable

from ..distributions.gaussian import current_value
from ..errors import InputError
from ..ops.base import Tensor

Kind = Literal["free", "observed", "potential", "deterministic", "data"]


class Original:
    """A PyMC model as it was built, to tell what has been done to it since."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.names = set(model.named_vars)
        self._values = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._starts = dict(model.rvs_to_initial_values)
        leaves = graph_inputs([*model.named_vars.values(), *self._values.values()])
        shared = (leaf for leaf in leaves if isinstance(leaf, TensorSharedVariable))
        self._data = [(leaf, leaf.get_value(borrow=True)) for leaf in shared]

    @property
    def added(self) -> list[str]:
        """The names of the variables that were added since the model was built."""
        return [name for name in self.model.named_vars if name not in self.names]

    @property
    def evidence(self) -> list[str]:
        """The names of the added observed variables and potentials, which change the posterior."""
        terms = [*self.model.observed_RVs, *self.model.potentials]
        return sorted(term.name for term in terms if term.name not in self.names)

    @property
    def restarted(self) -> list[str]:
        """The names of the model's own variables that have been given new initial values."""
        starts = self.model.rvs_to_initial_values
        return [rv.name for rv, start in self._starts.items() if starts.get(rv) is not start]

    @property
    def swapped(self) -> bool:
        """Whether any of the model's data have been replaced, as by `pm.set_data`."""
        values = self.model.rvs_to_values
        return any(leaf.get_value(borrow=True) is not was for leaf, was in self._data) or any(
            values.get(rv) is not was for rv, was in self._values.items()
        )


class Addition(NamedTuple):
    """One variable, with all that `register` needs to put it into a PyMC model."""

    name: str
    kind: Kind
    variable: Tensor
    dims: Sequence[str | None] | None
    data: Tensor | None  # the values of an observed variable
    transform: Transform | None
    start: Tensor | str | None  # the initial value, or the name of PyMC's strategy for one


def kind_of(model: pm.Model, variable: Tensor) -> Kind:
    lists: dict[Kind, Sequence[Tensor]] = {
        "free": model.free_RVs,
        "observed": model.observed_RVs,
        "potential": model.potentials,
        "deterministic": model.deterministics,
    }
    return next((kind for kind, members in lists.items() if variable in members), "data")


@dataclass(frozen=True)
class Additions:
    """A user's added variables, detached from their model so that another model can take them.

    Where they used the model's own variables they now use placeholders, which `inputs` holds by
    name.
    """

    variables: list[Addition]
    inputs: dict[str, Tensor]
    coords: dict[str, tuple[Sequence[object] | None, int]]  # each dimension's labels and length
    starts: dict[str, Tensor | str | None]

    @classmethod
    def of(cls, original: Original) -> "Additions":
        """Detach all that was added to the model since it was built."""
        model = original.model
        added = [model.named_vars[name] for name in original.added]
        observed = [rv for rv in added if rv in model.observed_RVs]
        outputs = [*added, *(model.rvs_to_values[rv] for rv in observed)]
        built_in = {model.named_vars[name] for name in original.names}
        reached = list(ancestors(outputs, blockers=built_in))
        inputs = {
            variable: variable.type(variable.name) for variable in reached if variable in built_in
        }
        # Copies, so that `pm.set_data` on one model leaves the other alone.
        data = {v: copy.deepcopy(v) for v in added if isinstance(v, SharedVariable)}
        loose = dict(zip(outputs, _replaced(outputs, inputs | data), strict=True))
        variables = [
            Addition(
                name=variable.name,
                kind=kind_of(model, variable),
                variable=loose[variable],
                dims=model.named_vars_to_dims.get(variable.name),
                data=loose[model.rvs_to_values[variable]] if variable in observed else None,
                transform=model.rvs_to_transforms.get(variable),
                start=model.rvs_to_initial_values.get(variable),
            )
            for variable in added
        ]
        return cls(
            variables,
            {variable.name: stand_in for variable, stand_in in inputs.items()},
            {
                dim: (labels, int(current_value(model.dim_lengths[dim])))
                for dim, labels in model.coords.items()
            },
            {name: model.rvs_to_initial_values[model[name]] for name in original.restarted},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Graphs hold closures, which `pickle` alone cannot write.
        return _unpickled, (cloudpickle.dumps(vars(self)),)

    def add_to(self, model: pm.Model) -> None:
        """Attach the additions to `model`, whose variables take the place of the `inputs`."""
        for name, stand_in in self.inputs.items():
            if name not in model.named_vars or not stand_in.type.is_super(model[name].type):
                raise InputError(
                    f"What was added to model.pymc uses {name}, which these priors fix or reshape. "
                    "Build a FieldModel with them, and add to its `pymc`."
                )
        for dim, (labels, length) in self.coords.items():
            if dim not in model.coords:
                model.add_coord(dim, labels, length=length)
        outputs = [addition.variable for addition in self.variables]
        outputs += [addition.data for addition in self.variables if addition.data is not None]
        swaps = {stand_in: model[name] for name, stand_in in self.inputs.items()}
        joined = dict(zip(outputs, _replaced(outputs, swaps), strict=True))
        for addition in self.variables:
            register(
                model,
                addition._replace(
                    variable=joined[addition.variable], data=joined.get(addition.data)
                ),
            )
        for name, start in self.starts.items():
            if name in model.named_vars:
                model.set_initval(model[name], start)


def _unpickled(content: bytes) -> Additions:
    return Additions(**cloudpickle.loads(content))


def _replaced(outputs: list[Tensor], swaps: dict[Tensor, Tensor]) -> list[Tensor]:
    """Like `graph_replace`, but an output that is itself a key of `swaps` is replaced too."""
    if not swaps:
        return outputs
    replaced = graph_replace(outputs, swaps, strict=False)
    return [swaps.get(old, new) for old, new in zip(outputs, replaced, strict=True)]


def register(model: pm.Model, addition: Addition) -> None:
    """Enter a variable whose graph already exists into the model's lists, under its name."""
    variable = addition.variable
    variable.name = addition.name
    if addition.kind == "free":
        model.free_RVs.append(variable)
        model.create_value_var(variable, default_transform=None, transform=addition.transform)
        model.set_initval(variable, addition.start)
    elif addition.kind == "observed":
        model.observed_RVs.append(variable)
        model.create_value_var(
            variable, default_transform=None, transform=None, value_var=addition.data
        )
    elif addition.kind == "potential":
        model.potentials.append(variable)
    elif addition.kind == "deterministic":
        model.deterministics.append(variable)
    else:
        model.data_vars.append(variable)
    model.add_named_variable(variable, addition.dims)
