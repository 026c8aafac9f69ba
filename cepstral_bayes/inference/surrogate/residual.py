"""A surrogate for the observed fields of a user's model. All else in the model stays as it is."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from ...distributions.gaussian import FieldParameters, current_value, in_model, unscaled
from ...ops.base import Tensor
from ...ops.function import Differentiated, Function
from ...ops.user_graphs import as_pymc_compiles
from ...sampling.corrected import Judge, Judgement
from ...sampling.density import Density
from ...solvers.algebra import LOG_2PI, Array
from ...solvers.fourier import WIDEST_LEVINSON
from ...solvers.gram import ResidualSquares
from ...solvers.interface import choose_exact, exact_costs
from ..evaluation import PosteriorEvaluation
from ..likelihoods import FEW_COEFFICIENTS
from ..targets.hand_written import OwnTarget
from .correction import Base, Block, Correction
from .learner import Learner, NoStartError
from .residual_base import (
    FEATURE_SD,
    BaseOutputs,
    Reference,
    ResidualBase,
    alike_replicates,
    fit_residual_base,
)
from .residual_op import BaseValue
from .strata import band_variances, bands_for, components_for, surrogate_value, varying
from .strata_weights import measured_errors

_STEP = 1e-6  # for the slopes of a residual


class FieldData:
    """An observed `GaussianField`: its gaps, and what an exact value of it costs."""

    def __init__(self, target: OwnTarget, variable: Tensor) -> None:
        self.variable, self.requested = variable, variable.owner.op.solver
        self.value = target.model.rvs_to_values[variable]
        values = current_value(self.value)
        self.known = values is not None
        if not self.known:
            return
        self.values = np.reshape(values, (-1, *values.shape[-2:])).astype(float)
        self.observed = ~np.isnan(self.values)
        self.groups = [
            (members, self.observed[members[0]]) for members in alike_replicates(self.observed)
        ]
        self.cost = sum(
            min(exact_costs(mask, len(members)).values()) for members, mask in self.groups
        )

    @property
    def exact(self) -> bool:
        return self.known and self.requested in ("auto", "dense", "levinson")

    @property
    def iterative(self) -> bool:
        """Whether "auto" gives the field's own density to the iterative solver."""
        wide = min(self.observed.shape[1:]) > WIDEST_LEVINSON
        return self.requested == "auto" and wide and bool(self.observed.all())

    def methods(self) -> list[str]:
        return [choose_exact(mask, self.requested, len(members)) for members, mask in self.groups]


class _Parts(NamedTuple):
    acf: Any
    residual: Any  # over the observed cells, without its scale
    log_scale: Any


class _Field:
    """One field's part of the surrogate."""

    def __init__(self, target: OwnTarget, data: FieldData) -> None:
        self._data, spectrum = data, data.variable.owner.op.spectrum
        mu, acf, scale = FieldParameters.of(data.variable)
        residual, log_scale = unscaled(data.value, mu, scale)
        count = int(data.observed.sum())
        cells = residual.ravel()
        if not data.observed.all():
            cells = cells[np.flatnonzero(data.observed)]
        self._bands = bands_for(spectrum, data.values[data.observed.sum(axis=(1, 2)).argmax()])
        (f,) = in_model(target.model, [band_variances(self._bands, spectrum)])
        self.spectral, self.of_mean = (target.places_behind([t]) for t in (f, cells))
        self.features = len(self.of_mean) if len(self.of_mean) <= FEW_COEFFICIENTS else 0
        band_count = int(np.prod(self._bands.shape))
        self.size = band_count + self.features

        # A tape takes over from a call only where it knows the shape of the result.
        cells, f = pt.specify_shape(cells, (count,)), pt.specify_shape(f, (band_count,))
        tensors = [acf, cells, log_scale.sum(), f]
        tensors = [
            target.without_missing_covariates(data.variable, tensor)
            for tensor in target.at_point(tensors)
        ]
        acf, cells, log_scale, self.f = as_pymc_compiles(tensors, stabilise=False)
        self._parts = Function(target.point, [acf, cells, log_scale])
        self._residual = Function(target.point, cells)
        self._f = Function(target.point, self.f)
        self.input = pytensor.shared(None)
        base = BaseOutputs(*BaseValue(self.features)(self.input, cells, self.f))
        self.log_likelihood = base.value - log_scale
        self.v = pt.concatenate([self.f, pt.exp(base.features)])
        self._squares = [
            ResidualSquares(mask, len(members), method)
            for (members, mask), method in zip(data.groups, data.methods(), strict=True)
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
        return fit_residual_base(
            reference, data.observed, self._bands, self.features, data.requested
        )

    def exact_log_likelihood(self, point: Array) -> float:
        parts, fields = _Parts(*self._parts(point)), np.zeros(self._data.observed.shape)
        fields[self._data.observed] = parts.residual
        deviance = len(parts.residual) * LOG_2PI + 2 * float(parts.log_scale)
        for (members, _), squares in zip(self._data.groups, self._squares, strict=True):
            deviance += squares(parts.acf, fields[members])
        return -0.5 * deviance


class OwnSurrogate:
    """As `SurrogateDensity`. Each field has a base of its own, so that of the correction is 0."""

    def __init__(self, target: OwnTarget, data: Sequence[FieldData]) -> None:
        self.fields = [_Field(target, field_data) for field_data in data]
        self._spans = list(pairwise(np.cumsum([0, *(f.size for f in self.fields)]).tolist()))
        self.base = Base(*np.zeros((2, self._spans[-1][1])))
        self._bases: list[ResidualBase] = []
        self._inputs = list(map(varying, Correction.none(self._spans).flat()))
        v = pt.concatenate([field.v for field in self.fields])
        correction = surrogate_value(v, self.base, Correction.of_flat(self._inputs), self._spans)
        value = sum((field.log_likelihood for field in self.fields), correction)
        details = {"log_likelihood": value, "reported": target.point, "v": v}
        self.function = Differentiated(
            target.point, target.log_rest + value, PosteriorEvaluation, **details
        )

    def move_base(self, points: Array) -> None:
        self._bases = [field.base_near(points) for field in self.fields]

    @property
    def degrees_of_freedom(self) -> Array:
        parts = []
        for field, base in zip(self.fields, self._bases, strict=True):
            parts += [base.counts, np.full(field.features, 2 / FEATURE_SD**2)]
        return np.concatenate(parts)

    def settings(self, correction: Correction | None = None) -> dict[Tensor, Any]:
        values = map(np.ascontiguousarray, (correction or Correction.none(self._spans)).flat())
        bases = zip((field.input for field in self.fields), self._bases, strict=True)
        return dict(zip(self._inputs, values, strict=True)) | dict(bases)

    def without_data(self) -> dict[Tensor, Any]:
        return self.settings()

    def blocks(self, _: Sequence[int]) -> list[Block]:
        return [
            Block(*span, components_for(len(field.spectral) + 2 * field.features))
            for span, field in zip(self._spans, self.fields, strict=True)
        ]


class OwnLearner(Learner):
    surrogate: OwnSurrogate

    def __init__(self, target: OwnTarget, data: Sequence[FieldData], cores: int) -> None:
        surrogate = OwnSurrogate(target, data)
        behind = [field.spectral for field in surrogate.fields]
        behind += [field.of_mean for field in surrogate.fields if field.features]
        super().__init__(
            target=target,
            surrogate=surrogate,
            function=surrogate.function,
            exact=target.exact_density(),
            behind_v=np.unique(np.concatenate(behind)),
            cost=sum(field_data.cost for field_data in data),
            cores=cores,
        )
        self.narrow = all(len(field.of_mean) <= FEW_COEFFICIENTS for field in surrogate.fields)

    def _prepare(self, start: Array) -> None:
        try:
            self.surrogate.move_base(start[None])
        except np.linalg.LinAlgError:
            raise NoStartError from None

    def _for_search(self, point: Array) -> Density:
        return self.target.for_search(self.function, point)

    def _move_base(self, points: Any) -> None:
        with suppress(np.linalg.LinAlgError):  # the last base stays
            self.surrogate.move_base(np.array(points))


def as_it_is(evaluation: PosteriorEvaluation) -> Judgement:
    return Judgement(0.0, lambda *_: evaluation.log_likelihood[None])


class OwnJudges:
    """A record is the fields' log-likelihood alone."""

    coefficients = 0

    def __init__(self, learner: OwnLearner) -> None:
        self._learner = learner
        self._exact_at(learner.seen[-1].point)  # this loads the kernels before any fork

    def _exact_at(self, point: Array) -> float:
        return sum(field.exact_log_likelihood(point) for field in self._learner.surrogate.fields)

    def exact(self, evaluation: PosteriorEvaluation) -> Judgement:
        exact = self._exact_at(evaluation.reported) if np.isfinite(evaluation.value) else np.nan
        return Judgement(float(exact - evaluation.log_likelihood), lambda *_: np.array([exact]))

    def trusting(self) -> Judge:
        return as_it_is

    def errors(self, points: Array, records: Array, progressbar: bool) -> list[float]:
        def difference(i: int) -> float:
            return self._exact_at(points[i]) - records[i, 0]

        return measured_errors(difference, len(points), self._learner.cores, progressbar)
