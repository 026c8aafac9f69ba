"""The regression in a hand-written model: its fields, and whether it can be integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors
from scipy.linalg import lapack

from ...arrays import Array, Cells
from ...distributions.gaussian import FieldParameters
from ...ops.base import Tensor, as_float
from ...ops.tape.function import Function, split
from ...ops.user_graphs import is_random
from ...spectra.priors import Standardise
from ..layout import PointLayout, flattened, pieces_of
from .linear_mean import (
    MeanAndScales,
    measure_linear_mean,
    scales_of_linear_variables,
    trial_points,
)
from .observed_fields import ObservedField
from .target import EffectGroup

# Each coefficient is a column of every exact solve. These are the limits on their number, and on
# that times the number of cells.
_MOST_COEFFICIENTS = 3000
_MOST_ENTRIES = 5e7
# Normal equations lose as many digits as their smallest pivot has leading zeros.
_LEAST_PIVOT = 1e-8
_LARGEST_ROUNDING = 1e-4  # of a rotated regressor, in sds of the field


class Rotation(NamedTuple):
    """Some coefficients with independent N(0, 1) priors, as `matrix` times the model's own."""

    places: Cells  # among all the coefficients
    matrix: Array  # orthogonal, so the rotated coefficients have the same prior


@dataclass(frozen=True)
class HandWrittenRegression:
    """The mean over all observed cells, divided by their scales, is offset + deviations @ X."""

    columns: Array  # (1 + coefficients, cells): the response less the offset, then X
    log_scale: float  # the sum of the cells' log scales
    # If it is integrated out, these are tensors of the value variables of what is still sampled.
    # Each coefficient is then a standardised variable times its scale.
    variables: Sequence[Tensor] = ()
    scales: Tensor = None
    groups: Sequence[EffectGroup] = ()
    # Otherwise the coefficients are this tensor of the model's variables.
    deviations: Tensor = None
    rotation: Rotation | None = None

    def standardised(self, deviations: Array, scales: Array) -> Array:
        """The integrated variables' standardised values, from coefficients (..., coefficient)."""
        values = deviations / scales
        if self.rotation is not None:
            places, matrix = self.rotation
            values[..., places] = values[..., places] @ matrix
        return values


def _scaled_columns(
    fields: Sequence[ObservedField], offset: Array, regressors: Array
) -> tuple[Array, float] | None:
    """The columns and the log scale of a `HandWrittenRegression`, if the scales are known."""
    scales = []
    for field in fields:
        scale = field.known_scale()
        if scale is None:
            return None
        scales.append(scale[field.observed])
    cell_scales = np.concatenate(scales)
    if not (cell_scales > 0).all():
        return None
    response = np.concatenate([field.values[field.observed] for field in fields])
    columns = np.vstack([response - offset, regressors]) / cell_scales
    return columns, float(np.log(cell_scales).sum())


def _mean_of(fields: Sequence[ObservedField]) -> Tensor:
    means = [field.at_observed_cells(FieldParameters.of(field.variable).mu) for field in fields]
    return pt.concatenate(means)


def _is_too_large(fields: Sequence[ObservedField], width: int) -> bool:
    cells = sum(field.observed.size for field in fields)
    return width > _MOST_COEFFICIENTS or width * cells > _MOST_ENTRIES


def _used_only_by_means(layout: PointLayout, fields: Sequence[ObservedField]) -> list[Tensor]:
    """The Normal variables whose standardised values change nothing but the fields' means.

    Once standardised, such a variable's own prior is N(0, 1), whatever its parents are.
    """
    model = layout.model
    normals = [
        rv
        for rv in model.free_RVs
        if isinstance(rv.owner.op, pm.Normal.rv_type)
        and isinstance(layout.transforms[rv], Standardise)
        and rv.dtype == "float64"
    ]
    field_variables = [field.variable for field in fields]
    others = [v for v in model.basic_RVs if v not in normals and v not in field_variables]
    uses = [*model.potentials]
    for variable in others:
        uses += [*variable.owner.inputs, model.rvs_to_values[variable]]
    for field in fields:
        parameters = FieldParameters.of(field.variable)
        uses += [parameters.acf, parameters.scale]
    used = set(ancestors(uses))
    return [rv for rv in normals if rv not in used]


def _is_well_conditioned(columns: Array, prior_variances: Array, field_variance: float) -> bool:
    """Whether the normal equations keep enough digits, if the field is taken as white noise.

    With F = (X, y), they are F'F / field_variance, plus the prior's precisions on the diagonal of
    X'X. They are scaled to a unit diagonal, and each Cholesky pivot must exceed `_LEAST_PIVOT`.
    """
    ordered = np.roll(columns, -1, axis=0)
    normal = ordered @ ordered.T / field_variance + np.diag(np.r_[1 / prior_variances, 0.0])
    sizes = np.sqrt(normal.diagonal())
    if not (np.isfinite(sizes).all() and sizes.all()):
        return False
    root, failed = lapack.dpotrf(normal / np.outer(sizes, sizes), lower=1)
    return not failed and bool(root.diagonal().min() ** 2 > _LEAST_PIVOT)


def _rotated(
    regression: HandWrittenRegression, field_variance: float
) -> HandWrittenRegression | None:
    """The same regression, with orthogonal columns for the coefficients whose sds are fixed.

    Vague priors on collinear columns, such as an intercept beside every level of a factor, make the
    normal equations singular to working precision. The rotation mends that, but it makes sparse
    columns dense, so it is used only where it is needed.
    """
    grouped = [place for group in regression.groups for place in group.places]
    places = np.setdiff1d(np.arange(len(regression.columns) - 1), grouped)
    regressors = regression.columns[1 + places]
    rounding = np.finfo(float).eps * np.abs(regressors).max(initial=0.0)
    if not len(places) or not rounding < _LARGEST_ROUNDING * np.sqrt(field_variance):
        return None
    vectors, _, _ = np.linalg.svd(regressors, full_matrices=len(places) > regressors.shape[1])
    columns = regression.columns.copy()
    columns[1 + places] = vectors.T @ regressors
    return replace(regression, columns=columns, rotation=Rotation(places, vectors.T))


def _likely_variances(regression: HandWrittenRegression, first_scales: Array) -> Array:
    """The coefficients' prior variances, with no group's larger than the data could support."""
    variances = first_scales**2
    for group in regression.groups:
        largest = np.abs(regression.columns[1 + group.places]).max(initial=0.0)
        if largest > 0:
            supported = np.var(regression.columns[0]) / largest**2
            variances[group.places] = np.minimum(variances[group.places], supported)
    return variances


def integrable_regression(
    layout: PointLayout, fields: Sequence[ObservedField]
) -> HandWrittenRegression | None:
    """The regression, if the means depend on nothing but Normal coefficients and their sds.

    The `layout` holds all the model's free variables.
    """
    model = layout.model
    value_of = model.rvs_to_values
    candidates = _used_only_by_means(layout, fields)
    (mean,) = layout.of_values([_mean_of(fields)])
    scale_of = scales_of_linear_variables(
        mean, [value_of[rv] for rv in candidates], [value_of[rv] for rv in model.free_RVs]
    )
    if scale_of is None or is_random([mean]):
        return None
    variables = [rv for rv in candidates if value_of[rv] in scale_of]
    places = layout.places(variables.__contains__)
    if _is_too_large(fields, len(places)) or _has_sampled_child(model, variables):
        return None
    parts = [pt.zeros(0)]
    groups = []
    for variable in variables:
        own_places = np.searchsorted(places, layout.places_of(variable))
        scale = scale_of[value_of[variable]]
        parts.append((as_float(1.0) if scale is None else scale) * np.ones(len(own_places)))
        if scale is not None:
            groups.append(EffectGroup(own_places, scale))
    scales = pt.concatenate(parts)
    function = Function(layout.point, layout.values_at_point([mean, scales]))
    linear = measure_linear_mean(
        lambda point: MeanAndScales(*function(point)), trial_points(layout.start()), places
    )
    if linear is None or (scaled := _scaled_columns(fields, *linear)) is None:
        return None
    columns, log_scale = scaled
    _, first_scales = function(layout.start())
    regression = HandWrittenRegression(columns, log_scale, variables, scales, groups)
    variances = _likely_variances(regression, first_scales)
    field_variance = least_field_variance(layout, fields)
    if _is_well_conditioned(columns, variances, field_variance):
        return regression
    rotated = _rotated(regression, field_variance)
    if rotated is not None and _is_well_conditioned(rotated.columns, variances, field_variance):
        return rotated
    return None


def _has_sampled_child(model: pm.Model, integrated: Sequence[Tensor]) -> bool:
    """Whether the prior of a variable that is still sampled depends on one of these."""
    sampled = [rv for rv in model.free_RVs if rv not in integrated]
    return not set(integrated).isdisjoint(ancestors(sampled))


def least_field_variance(layout: PointLayout, fields: Sequence[ObservedField]) -> float:
    """The least variance that a field has at the layout's start."""
    acfs = [FieldParameters.of(field.variable).acf for field in fields]
    variances = layout.at_point([pt.stack([acf.max() for acf in acfs])])
    return float(Function(layout.point, *variances)(layout.start()).min())


def sampled_regression(
    layout: PointLayout, fields: Sequence[ObservedField]
) -> HandWrittenRegression | None:
    """The regression, if the means are linear in some variables, whatever their priors."""
    mean = _mean_of(fields)
    free = layout.model.free_RVs
    behind = set(ancestors([mean], blockers=free))
    variables = [rv for rv in free if rv in behind]
    if any(not isinstance(rv, pt.TensorVariable) for rv in variables):
        return None
    scale_of = scales_of_linear_variables(mean, variables, variables)
    if scale_of is None:
        return None
    starts = dict(zip(free, layout.untransformed_start, strict=True))
    vector = pt.tensor("values", shape=(sum(starts[rv].size for rv in variables),))
    shapes = [starts[rv].shape for rv in variables]
    place_of = dict(zip(variables, split(np.arange(vector.type.shape[0]), shapes), strict=True))
    places: Cells = np.concatenate([np.zeros(0, int), *(np.ravel(place_of[v]) for v in scale_of)])
    if _is_too_large(fields, len(places)):
        return None
    parts = [pt.zeros(0)]
    values = [pt.zeros(0)]
    for variable, scale in scale_of.items():
        parts.append((as_float(1.0) if scale is None else scale) * np.ones(starts[variable].size))
        values.append(variable.ravel())
    scales = pt.concatenate(parts)
    outputs = clone_replace([mean, scales], pieces_of(vector, variables, shapes))
    if is_random(outputs):
        return None
    function = Function(vector, outputs)
    of_point = Function(layout.point, layout.at_point(variables))
    trials = [flattened(of_point(point)) for point in trial_points(layout.start())]
    linear = measure_linear_mean(lambda point: MeanAndScales(*function(point)), trials, places)
    if linear is None or (scaled := _scaled_columns(fields, *linear)) is None:
        return None
    columns, log_scale = scaled
    # A response that is far from the offset would lose its digits in the Gram matrix.
    centre, *_ = np.linalg.lstsq(columns[1:].T, columns[0])
    columns[0] -= centre @ columns[1:]
    deviations = scales * pt.concatenate(values) - centre
    return HandWrittenRegression(columns, log_scale, deviations=deviations)
