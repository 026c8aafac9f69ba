"""The surrogate of a hand-written model whose coefficients are sampled.

Only each observed field's term is replaced. All else in the model stays as it is.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from ...arrays import LOG_2PI, Array
from ...distributions.gaussian import FieldParameters, in_model, unscaled
from ...ops.base import Tensor
from ...ops.tape.function import Function
from ...ops.user_graphs import as_pymc_compiles
from ...sampling.corrected import WeightedPoint, WeightFunction
from ...solvers.gram import ResidualSquares
from ..density import TargetDensity
from ..evaluation import PosteriorEvaluation
from ..layout import PointLayout
from ..likelihoods import FEW_COEFFICIENTS
from ..targets.hand_written import complete_covariates
from ..targets.observed_fields import ObservedField
from ..targets.target import Target
from .correction import Base, Correction, VarianceBlock
from .interface import ExactPoint, NoStartError
from .residual_base import FEATURE_SD, BaseOutputs, Reference, ResidualBase, fit_residual_base
from .residual_op import BaseValue
from .value import band_variances, bands_for, components_for, surrogate_value, varying

_STEP = 1e-6  # for the slopes of a residual


class _Parts(NamedTuple):
    acf: Array
    residual: Array  # over the observed cells, without its scale
    log_scale: Array


class _FieldTerm:
    """One field's part of the surrogate."""

    def __init__(self, layout: PointLayout, data: ObservedField) -> None:
        self._data = data
        mu, acf, scale = FieldParameters.of(data.variable)
        residual, log_scale = unscaled(data.value, mu, scale)
        count = int(data.observed.sum())
        cells = residual.ravel()
        if not data.observed.all():
            cells = cells[np.flatnonzero(data.observed)]
        fullest = data.values[data.observed.sum(axis=(1, 2)).argmax()]
        self._bands = bands_for(data.spectrum, fullest)
        (f,) = in_model(layout.model, [band_variances(self._bands, data.spectrum)])
        self.spectral = layout.places_behind([f])
        self.of_mean = layout.places_behind([cells])
        self.features = len(self.of_mean) if len(self.of_mean) <= FEW_COEFFICIENTS else 0
        band_count = int(np.prod(self._bands.shape))
        self.size = band_count + self.features

        # A tape takes over from a call only where it knows the shape of the result.
        cells = pt.specify_shape(cells, (count,))
        f = pt.specify_shape(f, (band_count,))
        tensors = [acf, cells, log_scale.sum(), f]
        tensors = [
            complete_covariates(layout, data.variable, tensor)
            for tensor in layout.at_point(tensors)
        ]
        acf, cells, log_scale, self.f = as_pymc_compiles(tensors, stabilise=False)
        self._parts = Function(layout.point, [acf, cells, log_scale])
        self._residual = Function(layout.point, cells)
        self._f = Function(layout.point, self.f)
        self.input = pytensor.shared(None)
        base = BaseOutputs(*BaseValue(self.features)(self.input, cells, self.f))
        self.log_likelihood = base.value - log_scale
        self.v = pt.concatenate([self.f, pt.exp(base.features)])
        self._squares = [
            ResidualSquares(data.observed[members[0]], len(members), solver)
            for members, solver in zip(data.groups, data.exact_solvers(), strict=True)
        ]

    def base_near(self, points: Array) -> ResidualBase:
        centre = np.median(points, axis=0)
        acf, residual, _ = self._parts(centre)
        steps = _STEP * np.eye(len(centre))[self.of_mean]
        moved, cloud = (
            np.reshape([self._residual(point) for point in some], (-1, len(residual)))
            for some in (centre + steps, points)
        )
        reference = Reference(acf, self._f(centre), residual, moved - residual, cloud)
        if not all(np.isfinite(part).all() for part in reference):
            raise np.linalg.LinAlgError("The field's density is not finite here.")
        data = self._data
        return fit_residual_base(reference, data.observed, self._bands, self.features, data.solver)

    def exact_log_likelihood(self, point: Array) -> float:
        parts = _Parts(*self._parts(point))
        fields = np.zeros(self._data.observed.shape)
        fields[self._data.observed] = parts.residual
        deviance = len(parts.residual) * LOG_2PI + 2 * float(parts.log_scale)
        for members, squares in zip(self._data.groups, self._squares, strict=True):
            deviance += squares(parts.acf, fields[members])
        return -0.5 * deviance


class ResidualSurrogate:
    """A `Surrogate`: each field's own approximation, plus one fitted correction.

    The fields' terms are its base, so the `base` that the correction sees is zero.
    """

    def __init__(self, target: Target) -> None:
        self._fields = [_FieldTerm(target.graph.layout, data) for data in target.observed_fields]
        self._spans = list(pairwise(np.cumsum([0, *(f.size for f in self._fields)]).tolist()))
        self.base = Base(*np.zeros((2, self._spans[-1][1])))
        self._bases: list[ResidualBase] = []
        self._inputs = list(map(varying, Correction.none(self._spans).flat()))
        v = pt.concatenate([field.v for field in self._fields])
        correction = surrogate_value(v, self.base, Correction.of_flat(self._inputs), self._spans)
        value = sum((field.log_likelihood for field in self._fields), correction)
        self.density = TargetDensity(target, {"log_likelihood": value, "v": v})
        self.exact = TargetDensity(target, {"log_likelihood": target.own_log_likelihood()}).function
        behind_v = [field.spectral for field in self._fields]
        behind_v += [field.of_mean for field in self._fields if field.features]
        self.behind_v = np.unique(np.concatenate(behind_v))
        self.cost = sum(data.cost for data in target.observed_fields)
        self.may_skip_correction = all(
            len(field.of_mean) <= FEW_COEFFICIENTS for field in self._fields
        )

    def place_first_base(self, start: Array) -> None:
        try:
            self._bases = [field.base_near(start[None]) for field in self._fields]
        except np.linalg.LinAlgError:
            raise NoStartError from None

    def move_base(self, points: Array) -> None:
        with suppress(np.linalg.LinAlgError):  # the last base then stays
            self._bases = [field.base_near(points) for field in self._fields]

    @property
    def degrees_of_freedom(self) -> Array:
        parts = []
        for field, base in zip(self._fields, self._bases, strict=True):
            parts += [base.counts, np.full(field.features, 2 / FEATURE_SD**2)]
        return np.concatenate(parts)

    def settings(self, correction: Correction | None = None) -> dict[Tensor, Any]:
        values = map(np.ascontiguousarray, (correction or Correction.none(self._spans)).flat())
        bases = zip((field.input for field in self._fields), self._bases, strict=True)
        return dict(zip(self._inputs, values, strict=True)) | dict(bases)

    def without_data(self) -> dict[Tensor, Any]:
        return self.settings()

    def blocks(self) -> list[VarianceBlock]:
        return [
            VarianceBlock(*span, components_for(len(field.spectral) + 2 * field.features))
            for span, field in zip(self._spans, self._fields, strict=True)
        ]

    def weights(self, typical: PosteriorEvaluation) -> "ResidualWeights":
        return ResidualWeights(self.density, self._fields, typical)


class ResidualWeights:
    """`ExactWeights`, where a draw has no coefficients left to be drawn."""

    def __init__(
        self, density: TargetDensity, fields: Sequence[_FieldTerm], typical: PosteriorEvaluation
    ) -> None:
        self._density = density
        self._fields = fields
        self._exact_log_likelihood(typical)

    def _exact_log_likelihood(self, evaluation: PosteriorEvaluation) -> float:
        if not np.isfinite(evaluation.value):
            return np.nan
        point = self._density.reported(evaluation)["point"]
        return sum(field.exact_log_likelihood(point) for field in self._fields)

    def exact(self, evaluation: PosteriorEvaluation) -> WeightedPoint:
        exact = self._exact_log_likelihood(evaluation)
        log_weight = float(exact - evaluation.log_likelihood)
        return WeightedPoint(log_weight, lambda *_: np.append(evaluation.reported, exact))

    def uncorrected(self, seen: Sequence[ExactPoint]) -> WeightFunction:
        def unit_weight(evaluation: PosteriorEvaluation) -> WeightedPoint:
            return WeightedPoint(0.0, lambda _, rng: self._density.record(evaluation, rng))

        return unit_weight

    def error(self, evaluation: PosteriorEvaluation, record: Array) -> float:
        return self._exact_log_likelihood(evaluation) - record[-1]
