"""The fitted field of any PyMC model that holds an observed `GaussianField`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors

from ..distributions.gaussian import GaussianFieldRV, current_value
from ..errors import InputError
from ..inference.draw_solver import DrawSolver, padded
from ..inference.exact import Exact
from ..ops.base import Tensor
from ..solvers.algebra import Array
from ..spectra import Spectrum
from ..spectra.roles import roles_in
from .fitted import ByDraw, FittedField, FittedGrid
from .graphs import by_draw, dims_of, require_same_data


def _observed_field(model: pm.Model, var_name: str | None) -> Tensor:
    fields = {v.name: v for v in model.observed_RVs if isinstance(v.owner.op, GaussianFieldRV)}
    if not fields:
        raise InputError(
            "This PyMC model has no observed GaussianField, whose covariance this works from. A "
            "LatentField is not one. If the model is a FieldModel's `pymc`, pass the FieldModel."
        )
    if var_name not in fields and (var_name is not None or len(fields) > 1):
        raise InputError(f"Choose one of the observed fields {list(fields)} with var_name=.")
    return fields[var_name] if var_name else next(iter(fields.values()))


class PymcField(FittedField):
    """Each replicate is a grid, and counts as a site."""

    def __init__(self, model: pm.Model, var_name: str | None) -> None:
        self.model = self.prior_model = self.likelihood_model = model
        self.variable = _observed_field(model, var_name)
        self.name, self.attrs = self.variable.name, {}
        if (values := current_value(model.rvs_to_values[self.variable])) is None:
            raise InputError(f"{self.name} observes a tensor of other variables, and not data.")
        self.values, self.count = np.asarray(values, dtype=float), int(np.sum(~np.isnan(values)))
        self.coords = {}
        for dim, size in zip(dims_of(model, self.variable), values.shape, strict=True):
            labels = model.coords.get(dim)
            self.coords[dim] = np.arange(size) if labels is None else np.array(labels)
        replicates = list(self.coords.values())[:-2]
        self.site_names = [":".join(map(str, at)) for at in product(*replicates) if at]
        self.roles = roles_in(model)
        self.grids = [_Replicate(self, at) for at in np.ndindex(values.shape[:-2])]

    def _require_own(self, idata: xr.DataTree) -> None:
        require_same_data(self.model, idata, self.draws, self.model.named_vars)
        *_, mu, acf = self.variable.owner.inputs
        self.mean = by_draw(self.model, self.draws, [pt.broadcast_to(mu, self.values.shape)])
        # The spectrum was written for the model as it was built, which may since have changed.
        exact = DrawSolver(np.ones(self.values.shape[-2:], bool))
        ours, theirs = self.spectral(exact.covariance)(0), by_draw(self.model, self.draws, [acf])(0)
        if not np.allclose(
            ours[0], theirs[0], rtol=1e-6, atol=1e-6 * theirs[0].max(), equal_nan=True
        ):
            raise InputError(
                f"The spectrum of {self.name} has been changed. Build the model afresh."
            )

    def spectral(self, outputs: Callable[[Spectrum], Sequence[Tensor]]) -> ByDraw:
        tensors, named = list(outputs(self.variable.owner.op.spectrum)), self.model.named_vars
        # pm.observe and pm.do copy a model's variables, and keep their names.
        blockers = [v for v in ancestors(tensors) if v.name in named]
        copied = {
            v: named[v.name] for v in ancestors(tensors, blockers) if named.get(v.name, v) is not v
        }
        return by_draw(
            self.model, self.draws, graph_replace(tensors, copied) if copied else tensors
        )

    def extend(self, margin: tuple[int, int], covariates: Any) -> None:
        raise InputError(
            "extend= and covariates= need a formula: this model's mean is known only on its grid. "
            "Pad the observed array with NaN, and give the mean there too."
        )

    def linear_part(self, draws: Sequence[int]) -> tuple[list[Array], Array]:
        origin, directions = self.principal_means
        fields = np.nan_to_num(np.concatenate([[self.values - origin], directions])) * ~np.isnan(
            self.values
        )
        by_grid = fields.reshape(len(fields), -1, *self.values.shape[-2:]).swapaxes(0, 1)
        return list(by_grid), np.zeros((len(directions), len(directions)))

    @cached_property
    def principal_means(self) -> tuple[Array, Array]:
        """The mean's mean and principal components over the draws: if linear, its regressors."""
        chosen = self.thinned(max(24, min(400, 20_000_000 // self.values.size))).ravel()
        means = np.array(
            [np.where(np.isnan(self.values), 0.0, self.mean(i)[0]).ravel() for i in chosen]
        )
        means = means[np.isfinite(means).all(axis=1)]
        _, sizes, directions = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)
        leading = directions[sizes > 1e-3 * sizes[0] + 1e-12 * np.abs(means).max()]
        # A mean as free as the data would leave no residual to check.
        leading = leading[: self.count // len(self.grids) // 2]
        return means.mean(axis=0).reshape(self.values.shape), leading.reshape(
            -1, *self.values.shape
        )

    def joined(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        joined = {}
        for name, first in parts[0].items():
            values = np.stack([part[name].values for part in parts], axis=-3)
            joined[name] = (
                (*first.dims[:-2], *self.coords),
                values.reshape(*first.shape[:-2], *self.values.shape),
            )
        return xr.Dataset(joined, self.coords)


class _Replicate(FittedGrid):
    def __init__(self, field: PymcField, place: tuple[int, ...]) -> None:
        self.field, self.place, self.response = field, place, field.values[place]
        self.coords = dict(zip(("row", "col"), list(field.coords.values())[-2:], strict=True))
        self.draw_solver = DrawSolver.suited_to(
            self.observed, self.shape, padded(self.shape), "auto", Exact.dearest_solve
        )

    def mean(self, i: int) -> Array:
        return self.field.mean(i)[0][self.place]

    def spectral(self, outputs: Callable[[Spectrum], Sequence[Tensor]]) -> ByDraw:
        return self.field.spectral(outputs)

    def trend_space(self) -> tuple[Array, Array]:
        origin, directions = self.field.principal_means
        return origin[self.place], np.moveaxis(directions, 0, -3)[self.place]
