"""The solvers as Ops. A covariance that cannot be factorised gives -inf and a zero gradient.

The symbols C, Q and Y, and the term "lag sums", are defined in the docstring of `solvers`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from ..arrays import Array, Cells, Mask
from ..solvers import algebra, fourier, lag_sums, levinson, window
from ..solvers.interface import EXACT_KERNELS
from .base import FourierOp, KernelOp, Link, Tensor, as_float, is_used

_MISMATCH = (
    "The grid's shape changed after the model was built, and Matern, custom and Whittle models "
    "fix it then. Build the model again."
)


def first_order_only(
    op: Op, inputs: Sequence[Tensor], extra: Sequence[Tensor]
) -> list[Tensor] | None:
    """Return "not implemented" gradients if a second derivative is wanted, or else None.

    `extra` holds the cotangents of the outputs that exist only to carry a gradient. If one of them
    is in use, that gradient is itself being differentiated.
    """
    if not any(map(is_used, extra)):
        return None
    why = "Second derivatives of the likelihood: difference its gradient instead."
    return [grad_not_implemented(op, i, value, why) for i, value in enumerate(inputs)]


def or_zero(cotangent: Tensor, output: Tensor) -> Tensor:
    """Return the cotangent, or zeros of the output's shape if the output is not used."""
    return cotangent if is_used(cotangent) else pt.zeros_like(output)


class _ExactOp(KernelOp):
    """An Op that uses the exact solver `method`, which is "dense" or "levinson".

    `requested` is the solver that the user asked for. Another back end may change the method only
    if that is "auto".
    """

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
    """The outputs of a Gram Op. `precision` and `solved` serve only to compute the gradient."""

    log_det: Tensor
    gram: Tensor
    precision: Tensor  # for a stationary field, its sums at each lag
    solved: Tensor  # the precision times the fields


class _LogDensityGradient:
    """The shapes and the gradient that are shared by the Ops that give `FieldDensities`."""

    def _node(self, acf: Tensor, fields: Tensor, *rest: Tensor) -> Apply:
        outputs = [pt.dvector(), pt.dtensor3(), pt.dtensor3()]
        return Apply(self, [as_float(acf), as_float(fields), *rest], outputs)

    def infer_shape(
        self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]
    ) -> list[tuple[Tensor, ...]]:
        acf, fields, *_ = shapes
        return [fields[:1], (fields[0], *acf), fields]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < 2] * 3 for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        acf, fields, *masks = inputs
        densities = FieldDensities(*outputs)
        weights = FieldDensities(*cotangents)
        gradients = first_order_only(self, [acf, fields], [weights.by_acf, weights.by_field])
        if gradients is None:
            weight = weights.values[:, None, None]
            gradients = [(weight * densities.by_acf).sum(axis=0), weight * densities.by_field]
        return gradients + [disconnected_type() for _ in masks]


class LogDensity(_LogDensityGradient, _ExactOp):
    """Exact log-densities of zero-mean fields (k, rows, cols), each with its own gaps.

    With x = Q y, the `FieldDensities` of a field y are

        values   = -(log det C + y' x + (n - m) log 2 pi) / 2    (k,)
        by_acf   = (lag sums of x x' - lag sums of Q) / 2        (k, *acf.shape)
        by_field = -x                                            (k, rows, cols)

    Consecutive fields with the same gaps share one factorisation.
    """

    def make_node(self, acf: Tensor, fields: Tensor, observed: Tensor) -> Apply:
        return self._node(acf, fields, observed)

    def implementation(self, link: Link) -> Callable[..., tuple[Array, ...]]:
        solve = link(EXACT_KERNELS[self.method])
        by_lag = link(lag_sums.lag_sums)
        run_end = link(algebra.run_end)
        density = link(algebra.gaussian_log_density)

        def log_density(acf: Array, fields: Array, observed: Mask) -> tuple[Array, Array, Array]:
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
    """The `FieldDensities` of large complete fields, by `fourier.iterative_log_density`."""

    __props__ = ()
    function = fourier.iterative_log_density

    def make_node(self, acf: Tensor, fields: Tensor) -> Apply:
        return self._node(acf, fields)


class Gram(_ExactOp):
    """Log det C and the Gram matrix Y Q Y' of fields Y (k, rows, cols), as `GramOutputs`.

    If the cotangents of those two are a number a and a matrix W (k, k), the gradient with respect
    to the acf is the lag sums of a Q - Q Y' W Y Q. The fields are data, so they have no gradient.
    """

    def make_node(self, acf: Tensor, fields: Tensor, observed: Tensor) -> Apply:
        outputs = [pt.dscalar(), pt.dmatrix(), pt.dmatrix(), pt.dtensor3()]
        return Apply(self, [as_float(acf), as_float(fields), observed], outputs)

    def implementation(self, link: Link) -> Callable[..., tuple[Array, ...]]:
        solve = link(EXACT_KERNELS[self.method])
        products = link(algebra.gram_matrix)

        def gram(acf: Array, fields: Array, observed: Mask) -> tuple[Array, Array, Array, Array]:
            acf = np.ascontiguousarray(acf)
            fields = np.ascontiguousarray(fields)
            log_det, sums, solved, _ = solve((acf, fields, np.ascontiguousarray(observed), True))
            return np.array(log_det), products((log_det, fields, solved)), sums, solved

        return gram

    def infer_shape(
        self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]
    ) -> list[tuple[Tensor, ...]]:
        acf, fields, _ = shapes
        return [(), (fields[0], fields[0]), acf, fields]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 4, [True] * 4, [False] * 4]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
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
    """The lag sums of Y' (W + W') Y, for weights W (k, k) and fields Y (k, rows, cols)."""

    __props__ = ()

    def make_node(self, weights: Tensor, fields: Tensor) -> Apply:
        return Apply(self, [as_float(weights), as_float(fields)], [pt.dmatrix()])

    def implementation(self, link: Link) -> Callable[..., Array]:
        mix = link(algebra.mix)
        by_lag = link(lag_sums.lag_sums)

        def weighted_lag_sums(weights: Array, fields: Array) -> Array:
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

    def implementation(self, link: Link) -> Callable[..., tuple[Array, ...]]:
        run = link(window.window_terms)

        def window_gram(acf: Array, scatter: Array, shape: Cells) -> tuple[Array, Array, Array]:
            acf = np.ascontiguousarray(acf)
            scatter = np.ascontiguousarray(scatter)
            log_det, gram, inverses = run((acf, scatter, shape[0], shape[1]))
            return np.array(log_det), gram, inverses

        return window_gram

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3, [False] * 3, [False] * 3]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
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
    """The gradient of `WindowGram` with respect to the acf, by `window.window_gradient`."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix()])

    def implementation(self, link: Link) -> Callable[..., Array]:
        run = link(window.window_gradient)

        def window_gradient(
            acf: Array,
            scatter: Array,
            shape: Cells,
            inverses: Array,
            by_log_det: Array,
            by_gram: Array,
        ) -> Array:
            acf = np.ascontiguousarray(acf)
            scatter = np.ascontiguousarray(scatter)
            inverses = np.ascontiguousarray(inverses)
            by_gram = np.ascontiguousarray(by_gram)
            return run((acf, scatter, inverses, shape[0], shape[1], by_log_det.item(), by_gram))

        return window_gradient


class Evidence(KernelOp):
    """The deviance with Gaussian coefficients integrated out, and its gradient in each input.

    `algebra.evidence` gives the deviance and its gradient with respect to the Gram matrix. The
    derivative in the prior variance v of a coefficient beta is (1 - E[beta^2 | y] / v) / v.
    """

    __props__ = ()

    def make_node(self, gram: Tensor, variances: Tensor) -> Apply:
        outputs = [pt.dscalar(), pt.dmatrix(), pt.dvector()]
        return Apply(self, [as_float(gram), as_float(variances)], outputs)

    def implementation(self, link: Link) -> Callable[..., tuple[Array, ...]]:
        run = link(algebra.evidence)

        def evidence(gram: Array, variances: Array) -> tuple[Array, Array, Array]:
            variances = np.ascontiguousarray(variances)
            deviance, moments = run((np.ascontiguousarray(gram), variances))
            slopes = np.empty(len(variances))
            for i in range(len(variances)):
                slopes[i] = (1.0 - moments[i + 1, i + 1] / variances[i]) / variances[i]
            return np.array(deviance), moments, slopes

        return evidence

    def infer_shape(
        self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]
    ) -> list[tuple[Tensor, ...]]:
        return [(), *shapes]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        _, by_gram, by_variances = outputs
        weight, *of_gradients = cotangents
        refusal = first_order_only(self, inputs, of_gradients)
        return refusal or [weight * by_gram, weight * by_variances]


class Colour(KernelOp):
    """Turns white noise (k, rows, cols) into exact draws of the field, by block Levinson."""

    __props__ = ()

    def make_node(self, acf: Tensor, noise: Tensor) -> Apply:
        return Apply(self, [as_float(acf), as_float(noise)], [pt.dtensor3()])

    def implementation(self, link: Link) -> Callable[..., Array]:
        run = link(levinson.levinson_filter)

        def colour(acf: Array, noise: Array) -> Array:
            if acf.shape != (2 * noise.shape[1] - 1, 2 * noise.shape[2] - 1):
                raise ValueError(_MISMATCH)
            return run((np.ascontiguousarray(acf), np.ascontiguousarray(noise), True))

        return colour

    def infer_shape(
        self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]
    ) -> list[tuple[Tensor, ...]]:
        _, noise = shapes
        return [noise]


class CirculantColour(FourierOp):
    """Turns white noise (k, *acf.shape) into fields, by `fourier.circulant_colour`."""

    __props__ = ()
    function = fourier.circulant_colour

    def make_node(self, acf: Tensor, noise: Tensor) -> Apply:
        return Apply(self, [as_float(acf), as_float(noise)], [pt.dtensor3()])
