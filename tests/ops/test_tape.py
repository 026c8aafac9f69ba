"""A taped graph against PyTensor's own evaluation, at points other than the one it was taped at."""

from dataclasses import astuple, dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cepstral_bayes.log_density import Evaluation
from cepstral_bayes.ops.tape.function import Differentiated, Function

SIZE = 6
MATRIX = np.random.default_rng(0).normal(size=(SIZE, SIZE))
# Each takes a vector to one of the same length, so any can follow any other.
STEPS = {
    "arithmetic": lambda x: -(x * x[::-1] + 1) / (2 + x**2) - x[0],
    "functions": lambda x: pt.sin(x) + pt.cos(x) * pt.tanh(x) + pt.log1p(pt.exp(-abs(x))),
    "more functions": lambda x: pt.sigmoid(x) - pt.softplus(x) + pt.expm1(-pt.sqrt(1 + x**2)),
    "special functions": lambda x: pt.erf(x) + pt.gammaln(1 + abs(x)) / 9,
    "branches": lambda x: pt.switch((x > 0) & ~(x >= 1) | (x < -1), x, pt.minimum(x**2, 0.3)),
    "clip": lambda x: pt.clip(x, -0.5, 0.7) + pt.maximum(x, x[1]),
    "repeated indices": lambda x: x[[0, 0, 5, 2, 2, 2]],
    "increments": lambda x: x[[1, 1, 4]].inc(x[:3])[2:4].set(x[0] * x[5]),
    "reshape": lambda x: (x.reshape((2, 3)).T * x.reshape((3, 2)).sum(axis=0)).ravel() / 3,
    "join": lambda x: pt.concatenate([x[3:], pt.stack([x.sum(), x.mean(), x[0]])]),
    "products": lambda x: (x @ MATRIX + (pt.outer(x, x) @ MATRIX) @ x / 30) / 3,
    "reductions": lambda x: pt.cumsum(x) / 3 + x.max() - pt.logsumexp(x),
    "sort": lambda x: pt.sort(x) + x[pt.argmax(x)],
    "a mask": lambda x: x + x[x > 0].sum() / 6,
    "algebra": lambda x: pt.linalg.solve(pt.eye(SIZE) + pt.outer(x, x), x[::-1]),
    "a long array": lambda x: pt.tanh(x[:, None] * np.linspace(0, 1, 1500)).mean(axis=1),
    "a density": lambda x: pm.logp(pm.StudentT.dist(4, mu=x[0], sigma=2 + pt.tanh(x[1])), x) / 5,
    "a loop": lambda x: pytensor.scan(
        lambda new, old: new + old / 2, [x], [pt.zeros(())], return_updates=False
    ),
}


@dataclass
class WithResult(Evaluation):
    result: np.ndarray


@pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")  # or some Ops would compile themselves
def assert_same_as_pytensor(names):
    x = result = pt.tensor("x", shape=(SIZE,))
    for name in names:
        result = STEPS[name](result)
    value = result @ MATRIX[0]
    outputs = [value, pt.grad(value, x), result]
    reference = pytensor.function([x], outputs, mode=pytensor.compile.Mode("py", "minimum_compile"))
    taped = Differentiated(x, value, WithResult, result=result)
    for point in np.random.default_rng(1).normal(size=(4, SIZE)):
        for found, expected in zip(astuple(taped(point)), reference(point), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", STEPS)
def test_each_kind_of_operation(name):
    assert_same_as_pytensor([name])


@given(st.lists(st.sampled_from(sorted(set(STEPS) - {"a loop"})), min_size=2, max_size=3))
def test_operations_in_any_order(names):
    assert_same_as_pytensor(names)


def test_other_data_change_only_the_function_that_is_given_them():
    x, data = pt.tensor(shape=(2,)), pytensor.shared(np.array([1.0, 2.0]))
    first = Function(x, [pt.exp(data).sum() * x.sum()])
    assert first(np.ones(2))[0] == pytest.approx(2 * (np.e + np.e**2))
    assert first.with_data({data: np.zeros(2)})(np.ones(2))[0] == 4
    assert first.with_data({data: np.zeros(5)})(np.ones(2))[0] == 10
    assert first(np.ones(2))[0] == pytest.approx(2 * (np.e + np.e**2))
