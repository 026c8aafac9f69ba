"""Observed variables that PyMC has split in two, because their data have NaN."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor, Subtensor

from ...distributions.gaussian import current_value
from ...errors import InputError
from ...ops.base import Tensor


class Imputed(NamedTuple):
    """The parts of one variable, as the user wrote it."""

    joined: Tensor  # the deterministic that has the user's name and dimensions
    observed: Tensor
    unobserved: Tensor
    seen: np.ndarray  # which elements of `joined` are observed

    def distribution(self) -> Tensor:
        """The random variable before the split."""
        node = self.observed.owner
        if isinstance(node.op, PartialObservedRV):
            return node.inputs[0]
        # PyMC has indexed each parameter by the mask.
        pairs = zip(node.op.dist_params(node), node.op.ndims_params, strict=True)
        parameters = [self._before_indexing(value, core) for value, core in pairs]
        size = self.seen.shape[: self.seen.ndim - node.op.ndim_supp]
        return node.op.make_node(node.op.rng_param(node), size, *parameters).default_output()

    def _before_indexing(self, parameter: Tensor, core_ndim: int) -> Tensor:
        while parameter.owner is not None and isinstance(parameter.owner.op, DimShuffle):
            parameter = parameter.owner.inputs[0]
        node = parameter.owner
        if node is not None and isinstance(node.op, Subtensor | AdvancedSubtensor):
            batch_ndim = self.seen.ndim - self.observed.owner.op.ndim_supp
            if node.inputs[0].ndim == batch_ndim + core_ndim:
                return node.inputs[0]
        raise InputError(
            f"The graph does not show how PyMC imputes {self.joined.name}. Leave the gaps out by "
            "an index instead, as in mu=rate[seen], observed=counts[seen]."
        )


def imputed(model: pm.Model, variable: Tensor) -> Imputed | None:
    """The whole of which `variable` is a part. Its name suggests it; the graph confirms it."""
    name, _, part = str(variable.name).rpartition("_")
    names = [name, f"{name}_observed", f"{name}_unobserved"]
    if part not in ("observed", "unobserved") or any(n not in model.named_vars for n in names):
        return None
    joined, observed, unobserved = (model.named_vars[n] for n in names)
    for tensor in ancestors([joined], blockers=model.basic_RVs):
        node = tensor.owner
        if node and isinstance(node.op, AdvancedIncSubtensor) and node.inputs[1] is observed:
            seen = current_value(node.inputs[2])
            if seen is not None and seen.dtype == bool:
                return Imputed(joined, observed, unobserved, seen)
    return None
