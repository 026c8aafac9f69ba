"""The observed `GaussianField`s of a hand-written model, as data."""

import numpy as np
import pymc as pm

from ...arrays import Array, Cells, Mask
from ...distributions.gaussian import FieldParameters, GaussianFieldRV, current_value
from ...ops.base import Tensor
from ...solvers.fourier import WIDEST_LEVINSON
from ...solvers.interface import choose_exact, exact_costs
from ...spectra import Spectrum


def gaussian_fields(model: pm.Model) -> list[Tensor]:
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, GaussianFieldRV)]


def alike_replicates(observed: Mask) -> list[Cells]:
    """Group the replicates of `observed` (k, rows, cols) that have the same gaps.

    The replicates in a group share one factorisation.
    """
    groups: dict[bytes, list[int]] = {}
    for number, mask in enumerate(observed):
        if mask.any():
            groups.setdefault(mask.tobytes(), []).append(number)
    return [np.array(members) for members in groups.values()]


class ObservedField:
    """One field's values and gaps, and what an exact value of its density costs."""

    def __init__(self, model: pm.Model, variable: Tensor) -> None:
        self.variable = variable
        self.solver: str = variable.owner.op.solver
        self.spectrum: Spectrum = variable.owner.op.spectrum
        self.value = model.rvs_to_values[variable]
        values = current_value(self.value)
        self.is_known = values is not None  # a field may observe a tensor that is itself random
        if values is None:
            values = np.zeros((0, *variable.owner.op.grid))
        self._shape = values.shape
        self.values = np.reshape(values, (-1, *values.shape[-2:])).astype(float)
        self.observed = ~np.isnan(self.values)  # (replicate, rows, cols)
        self.groups = alike_replicates(self.observed)

    @property
    def cost(self) -> float:
        """Operations in an exact gradient."""
        costs = [exact_costs(self.observed[group[0]], len(group)) for group in self.groups]
        return sum(min(by_solver.values()) for by_solver in costs)

    @property
    def is_exact(self) -> bool:
        return self.is_known and self.solver in ("auto", "dense", "levinson")

    @property
    def is_iterative(self) -> bool:
        """Whether "auto" gives the field's own density to the iterative solver."""
        is_wide = min(self.observed.shape[1:]) > WIDEST_LEVINSON
        return self.solver == "auto" and is_wide and bool(self.observed.all())

    def exact_solvers(self) -> list[str]:
        """The name of the exact solver for each of the `groups`."""
        return [
            choose_exact(self.observed[group[0]], self.solver, len(group)) for group in self.groups
        ]

    def own_solvers(self) -> list[str]:
        """The names of the solvers that the field's own PyMC density uses."""
        if not self.is_exact:
            return [self.solver]
        return ["iterative"] if self.is_iterative else self.exact_solvers()

    def known_scale(self) -> Array | None:
        """Each cell's scale, in the shape of `values`; or None if it has to be estimated."""
        scale = current_value(FieldParameters.of(self.variable).scale)
        if scale is None:
            return None
        return np.broadcast_to(scale, self._shape).reshape(self.values.shape)

    def at_observed_cells(self, tensor: Tensor) -> Tensor:
        """A tensor that broadcasts against the field's values, as a vector."""
        return (tensor + np.zeros(self._shape)).ravel()[np.flatnonzero(self.observed)]
