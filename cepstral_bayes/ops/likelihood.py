"""The solvers as Ops. A covariance that cannot be factorised gives -inf and a zero gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply

from ..solvers import algebra, fourier, lag_sums, levinson, window
from ..solvers.interface import EXACT_KERNELS
from .base import FourierOp, KernelOp, Link, Tensor, as_float, is_used

_MISMATCH = (
    "The grid's shape changed after the model was built, and Matern, custom and Whittle models "
    "fix it then. Build the model again."
)


def first_order_only(op: Any, inputs: Any, extra: Any) -> list[Tensor] | None:
    """Null gradients if any of the outputs that exist only to carry a gradient is in use."""
    if not any(map(is_used, extra)):
        return None
    why = "Second derivatives of the likelihood: difference its gradient instead."
    return [grad_not_implemented(op, i, value, why) for i, value in enumerate(inputs)]


def or_zero(cotangent: Tensor, output: Tensor) -> Tensor:
    return cotangent if is_used(cotangent) else pt.zeros_like(output)


class _ExactOp(KernelOp):
    """`requested` is the user's word: only "auto" lets another back end change the method."""

    __props__ = ("method", "requested")

    def __init__(self, method: str, requested: str) -> None:
        self.method = method
        self.requested = requested


class FieldDensities(NamedTuple):
    """Each replicate's log-density, and its gradients."""

    values: Tensor
    by_acf: Tensor
    by_field: Tensor


class GramOutputs(NamedTuple):
    """The last two carry the gradient."""

    log_det: Tensor
    gram: Tensor
    precision: Tensor  # for a stationary field, its sums at each lag
    solved: Tensor  # the precision times the fields


class _LogDensityGradient:
    """Of Ops that give `FieldDensities`."""

    def _node(self, acf: Tensor, fields: Tensor, *rest: Tensor) -> Apply:
        outputs = [pt.dvector(), pt.dtensor3(), pt.dtensor3()]
        return Apply(self, [as_float(acf), as_float(fields), *rest], outputs)

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        acf, fields, *_ = shapes
        return [fields[:1], (fields[0], *acf), fields]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < 2] * 3 for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        acf, fields, *masks = inputs
        densities = FieldDensities(*outputs)
        weights = FieldDensities(*cotangents)
        gradients = first_order_only(self, [acf, fields], [weights.by_acf, weights.by_field])
        if gradients is None:
            weight = weights.values[:, None, None]
            gradients = [(weight * densities.by_acf).sum(axis=0), weight * densities.by_field]
        return gradients + [disconnected_type() for _ in masks]


class LogDensity(_LogDensityGradient, _ExactOp):
    """Exact log-densities of zero-mean fields (k, rows, cols), each with its own gaps."""

    def make_node(self, acf: Tensor, fields: Tensor, observed: Tensor) -> Apply:
        return self._node(acf, fields, observed)

    def implementation(self, link: Link) -> Callable[..., Any]:
        solve = link(EXACT_KERNELS[self.method])
        by_lag = link(lag_sums.lag_sums)
        run_end = link(algebra.run_end)
        density = link(algebra.gaussian_log_density)

        def log_density(acf: Any, fields: Any, observed: Any) -> Any:
            count, rows, cols = fields.shape
            if acf.shape != (2 * rows - 1, 2 * cols - 1):
                raise ValueError(_MISMATCH)
            acf = np.ascontiguousarray(acf)
            fields = np.ascontiguousarray(fields)
            observed = np.ascontiguousarray(observed)
            values = np.empty(count)
            by_field = np.zeros((count, rows, cols))
            by_acf = np.zeros((count, 2 * rows - 1, 2 * cols - 1))
            start = 0
            while start < count:
                stop = run_end((observed, start))
                log_det, sums, solved, _ = solve((acf, fields[start:stop], observed[start], True))
                for k in range(start, stop):
                    weights = solved[k - start : k - start + 1]
                    values[k] = density((log_det, fields[k], weights[0], observed[k]))
                    if values[k] > -np.inf:
                        np.subtract(by_lag((weights, weights)), sums, by_acf[k])
                        np.negative(weights[0], by_field[k])
                start = stop
            return values, by_acf / 2, by_field

        return log_density


class IterativeLogDensity(_LogDensityGradient, FourierOp):
    """See `fourier.iterative_log_density`."""

    __props__ = ()
    function = fourier.iterative_log_density

    def make_node(self, acf: Tensor, fields: Tensor) -> Apply:
        return self._node(acf, fields)


class Gram(_ExactOp):
    """The log-determinant, and the products of fields (k, rows, cols) under the precision.

    It gives `GramOutputs`. The fields are data: no gradient flows to them.
    """

    def make_node(self, acf: Tensor, fields: Tensor, observed: Tensor) -> Apply:
        outputs = [pt.dscalar(), pt.dmatrix(), pt.dmatrix(), pt.dtensor3()]
        return Apply(self, [as_float(acf), as_float(fields), observed], outputs)

    def implementation(self, link: Link) -> Callable[..., Any]:
        solve = link(EXACT_KERNELS[self.method])
        products = link(algebra.gram_matrix)

        def gram(acf: Any, fields: Any, observed: Any) -> Any:
            acf = np.ascontiguousarray(acf)
            fields = np.ascontiguousarray(fields)
            log_det, sums, solved, _ = solve((acf, fields, np.ascontiguousarray(observed), True))
            return np.array(log_det), products((log_det, fields, solved)), sums, solved

        return gram

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        acf, fields, _ = shapes
        return [(), (fields[0], fields[0]), acf, fields]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 4, [True] * 4, [False] * 4]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        acf, fields, _ = inputs
        terms = GramOutputs(*outputs)
        weights = GramOutputs(*cotangents)
        gradients = first_order_only(self, [acf, fields], [weights.precision, weights.solved])
        if gradients is None:
            by_log_det = or_zero(weights.log_det, terms.log_det)
            by_gram = or_zero(weights.gram, terms.gram)
            by_acf = by_log_det * terms.precision - 0.5 * WeightedLagSums()(by_gram, terms.solved)
            gradients = [by_acf, grad_not_implemented(self, 1, fields)]
        return [*gradients, disconnected_type()]


class WeightedLagSums(KernelOp):
    """Lag sums of fields' (weights + weights') fields."""

    __props__ = ()

    def make_node(self, weights: Tensor, fields: Tensor) -> Apply:
        return Apply(self, [as_float(weights), as_float(fields)], [pt.dmatrix()])

    def implementation(self, link: Link) -> Callable[..., Any]:
        mix = link(algebra.mix)
        by_lag = link(lag_sums.lag_sums)

        def weighted_lag_sums(weights: Any, fields: Any) -> Any:
            fields = np.ascontiguousarray(fields)
            return by_lag((mix((np.ascontiguousarray(weights), fields)), fields))

        return weighted_lag_sums


class WindowGram(KernelOp):
    """A log-determinant and a Gram matrix, from the windows' scatter and the grid's shape.

    The third output, the windows' inverse covariances, carries the gradient.
    """

    __props__ = ()

    def make_node(self, acf: Tensor, scatter: Tensor, shape: Tensor) -> Apply:
        return Apply(
            self, [as_float(acf), scatter, shape], [pt.dscalar(), pt.dmatrix(), pt.dmatrix()]
        )

    def implementation(self, link: Link) -> Callable[..., Any]:
        run = link(window.window_terms)

        def window_gram(acf: Any, scatter: Any, shape: Any) -> Any:
            acf = np.ascontiguousarray(acf)
            scatter = np.ascontiguousarray(scatter)
            log_det, gram, inverses = run((acf, scatter, shape[0], shape[1]))
            return np.array(log_det), gram, inverses

        return window_gram

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3, [False] * 3, [False] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        acf, scatter, shape = inputs
        log_det, gram, inverses = outputs
        by_log_det, by_gram, by_inverses = cotangents
        gradients = first_order_only(self, [acf], [by_inverses])
        if gradients is None:
            by_log_det = or_zero(by_log_det, log_det)
            by_gram = or_zero(by_gram, gram)
            gradients = [WindowGradient()(acf, scatter, shape, inverses, by_log_det, by_gram)]
        return [*gradients, disconnected_type(), disconnected_type()]


class WindowGradient(KernelOp):
    """See `window.window_gradient`."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix()])

    def implementation(self, link: Link) -> Callable[..., Any]:
        run = link(window.window_gradient)

        def window_gradient(
            acf: Any, scatter: Any, shape: Any, inverses: Any, by_log_det: Any, by_gram: Any
        ) -> Any:
            acf = np.ascontiguousarray(acf)
            scatter = np.ascontiguousarray(scatter)
            inverses = np.ascontiguousarray(inverses)
            by_gram = np.ascontiguousarray(by_gram)
            return run((acf, scatter, inverses, shape[0], shape[1], by_log_det.item(), by_gram))

        return window_gradient


class Evidence(KernelOp):
    """See `algebra.evidence`. It gives the deviance, and its gradient in each input."""

    __props__ = ()

    def make_node(self, gram: Tensor, variances: Tensor) -> Apply:
        outputs = [pt.dscalar(), pt.dmatrix(), pt.dvector()]
        return Apply(self, [as_float(gram), as_float(variances)], outputs)

    def implementation(self, link: Link) -> Callable[..., Any]:
        run = link(algebra.evidence)

        def evidence(gram: Any, variances: Any) -> Any:
            variances = np.ascontiguousarray(variances)
            deviance, moments = run((np.ascontiguousarray(gram), variances))
            slopes = np.empty(len(variances))
            for i in range(len(variances)):
                slopes[i] = (1.0 - moments[i + 1, i + 1] / variances[i]) / variances[i]
            return np.array(deviance), moments, slopes

        return evidence

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        return [(), *shapes]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        _, by_gram, by_variances = outputs
        weight, *of_gradients = cotangents
        refusal = first_order_only(self, inputs, of_gradients)
        return refusal or [weight * by_gram, weight * by_variances]


class Colour(KernelOp):
    """Exact fields from white noise (k, rows, cols)."""

    __props__ = ()

    def make_node(self, acf: Tensor, noise: Tensor) -> Apply:
        return Apply(self, [as_float(acf), as_float(noise)], [pt.dtensor3()])

    def implementation(self, link: Link) -> Callable[..., Any]:
        run = link(levinson.levinson_filter)

        def colour(acf: Any, noise: Any) -> Any:
            if acf.shape != (2 * noise.shape[1] - 1, 2 * noise.shape[2] - 1):
                raise ValueError(_MISMATCH)
            return run((np.ascontiguousarray(acf), np.ascontiguousarray(noise), True))

        return colour

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        _, noise = shapes
        return [noise]


class CirculantColour(FourierOp):
    """See `fourier.circulant_colour`."""

    __props__ = ()
    function = fourier.circulant_colour

    def make_node(self, acf: Tensor, noise: Tensor) -> Apply:
        return Apply(self, [as_float(acf), as_float(noise)], [pt.dtensor3()])
