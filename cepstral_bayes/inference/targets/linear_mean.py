"""Finding the regression in a hand-written mean, so that it can be treated as a formula's is.

The mean is taken apart as

    mean = offset + Σ_v s_v X_v v

where v runs over some variables, each X_v is a constant matrix, and each s_v is a scalar that may
depend on the other variables, as a group's sd does. The graph's operations prove that the mean is
linear in v. The matrices then come from evaluating it, and the whole is verified at other points.
"""

from collections.abc import Callable, Collection, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import pytensor.scalar as scalar
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, extra_ops, math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.type import TensorType

from ...arrays import Array, Cells
from ...ops.base import Tensor, as_float

# Each of these only moves, repeats or sums the elements of its first input.
_REARRANGING = (
    *(DimShuffle, ViewOp, Reshape, SpecifyShape, basic.Alloc, math.Sum),
    *(subtensor.Subtensor, subtensor.AdvancedSubtensor, extra_ops.Repeat, basic.Split),
    *(basic.TensorFromScalar, basic.ScalarFromTensor),
)
_INCREMENTING = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor)
# A step this long leaves little of the offset's rounding in a column, and dividing by it is exact.
_STEP = 2.0**20
_VERIFIED_POINTS = 3
_TOLERANCE = 1e-9  # relative to the largest term of the mean

# For each variable that a tensor is linear in, the factors of its scale.
_Factors = dict[Tensor, tuple[Tensor, ...]]


class _Dependence(Enum):
    """What a tensor is, if it depends on none of the linear variables."""

    CONSTANT = "constant"
    RANDOM = "depends on other variables"


class _NotLinearError(Exception):
    """Carries the variables that the mean has proved not to be linear in."""


class _NoRegressionError(Exception):
    """The offset or a matrix would depend on other variables."""


def scales_of_linear_variables(
    mean: Tensor, candidates: Collection[Tensor], variables: Collection[Tensor]
) -> dict[Tensor, Tensor | None] | None:
    """The scale s_v of each candidate that the mean is linear in, or None where it is 1.

    `variables` are all those that the mean may depend on. The result is None if the mean is not a
    regression on any set of the candidates.
    """
    linear = list(candidates)
    while True:
        try:
            factors = _factors_in(mean, linear, variables)
        except _NotLinearError as error:
            linear = [variable for variable in linear if variable not in error.args]
        except _NoRegressionError:
            return None
        else:
            return {variable: _product(factors.get(variable, ())) for variable in linear}


def _product(factors: Sequence[Tensor]) -> Tensor | None:
    if not factors:
        return None
    return pt.mul(as_float(1.0), *(factor.sum() for factor in factors))


def _factors_in(
    mean: Tensor, linear: Collection[Tensor], variables: Collection[Tensor]
) -> _Factors:
    states: dict[Tensor, _Dependence | _Factors] = dict.fromkeys(variables, _Dependence.RANDOM)
    states |= {variable: {variable: ()} for variable in linear}
    for node in toposort([mean], blockers=variables):
        inputs = [states.get(operand, _Dependence.CONSTANT) for operand in node.inputs]
        states |= dict.fromkeys(node.outputs, _state_after(node, inputs))
    state = states.get(mean, _Dependence.CONSTANT)
    if state is _Dependence.RANDOM:
        raise _NoRegressionError
    return state if isinstance(state, dict) else {}


def _state_after(node: Apply, inputs: list[_Dependence | _Factors]) -> _Dependence | _Factors:
    op = node.op
    if isinstance(op, Elemwise):
        op = op.scalar_op
    elif isinstance(op, Blockwise) and isinstance(op.core_op, math.Dot):
        op = op.core_op
    if isinstance(op, Shape | Shape_i):
        return _Dependence.CONSTANT
    if isinstance(op, scalar.Second):  # the first input only gives the shape
        return inputs[1]
    linear = {place: state for place, state in enumerate(inputs) if isinstance(state, dict)}
    if not linear:
        return _Dependence.RANDOM if _Dependence.RANDOM in inputs else _Dependence.CONSTANT
    if isinstance(op, scalar.Mul | scalar.TrueDiv | math.Dot):
        return _after_product(node, op, inputs, linear)
    allowed = _additive_inputs(op, len(inputs))
    if wrong := [variable for i in linear if i not in allowed for variable in linear[i]]:
        raise _NotLinearError(*wrong)
    if _Dependence.RANDOM in inputs:
        raise _NoRegressionError
    merged: _Factors = {}
    for factors in linear.values():
        for variable, scale in factors.items():
            if merged.setdefault(variable, scale) != scale:
                raise _NoRegressionError
    return merged


def _additive_inputs(op: object, count: int) -> Sequence[int]:
    """The positions of the inputs that an operation is jointly linear in."""
    if isinstance(op, scalar.Add | scalar.Sub | basic.Join | basic.MakeVector):
        return range(count)
    if isinstance(op, scalar.Switch):
        return [1, 2]
    if isinstance(op, _INCREMENTING):
        return [0, 1]
    is_cumulative_sum = isinstance(op, extra_ops.CumOp) and op.mode == "add"
    is_exact_cast = isinstance(op, scalar.Cast) and op.o_type.dtype == "float64"
    if is_cumulative_sum or is_exact_cast:
        return [0]
    return [0] if isinstance(op, (scalar.Neg, scalar.Identity, *_REARRANGING)) else []


def _is_scalar(tensor: Tensor) -> bool:
    return isinstance(tensor.type, TensorType) and all(tensor.type.broadcastable)


def _after_product(
    node: Apply, op: object, inputs: list[_Dependence | _Factors], linear: dict[int, _Factors]
) -> _Factors:
    is_division = isinstance(op, scalar.TrueDiv)
    if is_division and 1 in linear:
        raise _NotLinearError(*linear[1])
    if len(linear) > 1:
        # One operand can stay linear if the other is a scalar, which then becomes its scale.
        scalars = [place for place in linear if _is_scalar(node.inputs[place])]
        raise _NotLinearError(*linear[scalars[0] if scalars else min(linear)])
    scales = []
    for operand, state in zip(node.inputs, inputs, strict=True):
        if state is _Dependence.RANDOM:
            if not _is_scalar(operand):
                raise _NoRegressionError
            scales.append(1 / operand if is_division else operand)
    (factors,) = linear.values()
    return {variable: (*earlier, *scales) for variable, earlier in factors.items()}


class MeanAndScales(NamedTuple):
    mean: Array  # over the observed cells
    scales: Array  # one for each linear coordinate


class LinearMean(NamedTuple):
    offset: Array  # (cells,)
    regressors: Array  # (coefficients, cells)


def measure_linear_mean(
    evaluate: Callable[[Array], MeanAndScales], trials: Sequence[Array], linear: Cells
) -> LinearMean | None:
    """The offset and the regressors, or None unless they reproduce the mean at all the `trials`.

    `evaluate` takes a vector that has the linear variables at the places `linear`. The first of the
    trials is where the regressors are measured.
    """
    origin = trials[0].copy()
    origin[linear] = 0.0
    offset, scales = evaluate(origin)
    if not (np.isfinite(offset).all() and np.isfinite(scales).all() and scales.all()):
        return None
    regressors = np.empty((len(linear), len(offset)))
    for row, place, scale in zip(regressors, linear, scales, strict=True):
        moved = origin.copy()
        moved[place] = _STEP
        row[:] = (evaluate(moved).mean - offset) / (_STEP * scale)
    for trial in trials:
        mean, scales = evaluate(trial)
        coefficients = scales * trial[linear]
        sizes = np.abs(offset) + np.abs(coefficients) @ np.abs(regressors)
        errors = np.abs(mean - offset - coefficients @ regressors)
        if not (errors <= _TOLERANCE * sizes.max()).all():
            return None
    return LinearMean(offset, regressors)


def trial_points(start: Array) -> list[Array]:
    """The start, and points that are about one prior sd from it in every coordinate."""
    steps = np.random.default_rng(0).standard_normal((_VERIFIED_POINTS, len(start)))
    return [start, *(start + steps)]
