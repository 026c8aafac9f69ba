"""Every instruction of the tape against PyTensor, on the numbers that break arithmetic.

The tape is run bare: a `Function` would hide a wrong instruction, by falling back on PyTensor.
"""

import inspect
import itertools
import re

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode

from cepstral_bayes.jit import tape
from cepstral_bayes.ops.tape.function import Function
from cepstral_bayes.ops.tape.recording import Graph, record

SIZES = [0.0, 5e-324, 1e-300, 1e-17, 0.5, 1.0, 2.0, 3.0, 37.5, 709.0, 746.0, 1e39, 1e300, np.inf]
EXTREMES = np.array([np.nan, *SIZES, *(-size for size in SIZES[1:])])
UNARY = {
    **{name: getattr(pt, name) for name in ("exp", "log", "log1p", "expm1", "sqrt", "abs", "sign")},
    **{name: getattr(pt, name) for name in ("sin", "cos", "tanh", "sigmoid", "softplus", "sqr")},
    **{name: getattr(pt, name) for name in ("neg", "reciprocal", "isnan", "isinf", "ones_like")},
    "single precision": lambda x: x.astype("float32"),
    "arithmetic in single precision": lambda x: x.astype("float32") / np.float32(3),
    "truth": lambda x: x.astype("bool"),
    "a square": lambda x: x**2.0,
    "neutral numbers": lambda x: (1.0 * x + 0.0) ** 1.0 / 1.0 - 0.0,
    "times zero": lambda x: x * 0.0,
    "less itself": lambda x: x - x,
    "a known condition": lambda x: pt.switch(np.nan, x, 1.0) + pt.switch(0.0, x, 1.0),
}
BINARY = {
    **{name: getattr(pt, name) for name in ("add", "sub", "mul", "true_div", "pow")},
    **{name: getattr(pt, name) for name in ("maximum", "minimum")},
    **{name: getattr(pt, name) for name in ("lt", "le", "gt", "ge", "eq", "neq")},
    "switch": lambda x, y: pt.switch(x, y, -y),
    "and": lambda x, y: (x > 0) & (y > 0),
    "or": lambda x, y: (x > 0) | ~(y > 0),
    "a sum of truths": lambda x, y: (x > 0) + (y > 0),
    "a difference of whole numbers": lambda x, y: (x > 0).astype("uint8") - (y > 0).astype("uint8"),
    "clip": lambda x, y: pt.clip(x, -1.0, y),
}
# Each takes two matrices of 2 x 3.
OF_MATRICES = {
    "sum": lambda a, b: a.sum(axis=0) + b.sum(),
    "all": lambda a, b: (a < b).all(axis=1),
    "gather": lambda a, b: a[::-1, [2, 0, 0]] + b,
    "increments": lambda a, b: a[:, [1, 1, 2]].inc(b),
    "settings": lambda a, b: a[0].set(b[1]),
    "join": lambda a, b: pt.concatenate([a, b[:1]]),
    "matrix by vector": lambda a, b: a @ b[0][:, None],
    "vector by matrix": lambda a, b: a[:, 0][None, :] @ b,
    "product": lambda a, b: a @ b.reshape((3, 2)),
    "product with a transpose": lambda a, b: a @ b.T,
    "product of a transpose": lambda a, b: a.T @ b,
    "a call": lambda a, b: a.max(axis=0) + pt.erf(b),
}
SHAPES = [(), (1,), (3,), (2, 1), (1, 3), (2, 3), (2, 1, 1), (0, 3)]
# The order of a sum is free, so its terms leave out sizes that would cancel or overflow.
TERMS = st.sampled_from([np.nan, np.inf, -np.inf, 0.0, 1.0, -2.0, 0.25, 3.0, 2.0**20])


class Both:
    """One graph on a tape that was recorded at harmless values, and in PyTensor."""

    def __init__(self, function, *shapes):
        inputs = [pt.tensor(shape=shape) for shape in shapes]
        output = function(*inputs)
        self.by_pytensor = pytensor.function(
            inputs, output, mode=Mode("py", None), on_unused_input="ignore"
        )
        harmless = [np.full(shape, 0.7) for shape in shapes]
        self.program = record(Graph(inputs, [output], 0), harmless, range(len(inputs)))

    def assert_same(self, *values):
        for position, value in enumerate(values):
            self.program.load(position, value)
        with np.errstate(all="ignore"):
            self.program.run()
            (found,) = self.program.results()
            expected = self.by_pytensor(*values)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(found * 1.0, expected * 1.0, rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize("name", UNARY)
def test_a_function_of_one_extreme_number(name):
    Both(UNARY[name], EXTREMES.shape).assert_same(EXTREMES)


@pytest.mark.parametrize("name", BINARY)
def test_a_function_of_every_pair_of_extreme_numbers(name):
    count = len(EXTREMES)
    Both(BINARY[name], (count, 1), (count,)).assert_same(EXTREMES[:, None], EXTREMES)


@pytest.mark.parametrize("name", BINARY)
def test_either_operand_may_be_known(name):
    count = len(EXTREMES)
    for known in (EXTREMES[:, None], *np.array([0.0, 1.0, 2.0, np.nan, np.inf])):
        constant = pt.constant(known, dtype="float64")
        Both(lambda x, c=constant: BINARY[name](x, c), (count,)).assert_same(EXTREMES)
        Both(lambda x, c=constant: BINARY[name](c, x), (count,)).assert_same(EXTREMES)


@pytest.mark.parametrize("name", OF_MATRICES)
def test_sums_and_products_keep_every_nan_and_infinity(name):
    both = Both(OF_MATRICES[name], (2, 3), (2, 3))

    @given(st.lists(TERMS, min_size=12, max_size=12))
    def check(numbers):
        both.assert_same(*np.reshape(numbers, (2, 2, 3)))

    check()


@given(st.data())
def test_chains_of_operations_broadcast_as_in_pytensor(data):
    pairs = [pair for pair in itertools.product(SHAPES, repeat=2) if {(0, 3), (2, 1)} != set(pair)]
    pairs = [pair for pair in pairs if {(0, 3), (2, 3)} != set(pair)]
    shapes = data.draw(st.sampled_from(pairs))
    inner = UNARY[data.draw(st.sampled_from(["abs", "sign", "neg", "sqr", "isnan", "sqrt"]))]
    outer = BINARY[data.draw(st.sampled_from(sorted(BINARY)))]
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    both = Both(lambda x, y: outer(inner(x) * np.float64(1), y), *shapes)
    for _ in range(10):
        both.assert_same(*(np.asarray(rng.choice(EXTREMES, shape)) for shape in shapes))


def test_these_graphs_use_every_instruction():
    tapes = [Both(function, (3,)) for function in UNARY.values()]
    tapes += [Both(function, (3,), (3,)) for function in BINARY.values()]
    tapes += [Both(function, (2, 3), (2, 3)) for function in OF_MATRICES.values()]
    used = {int(code) for both in tapes for code in both.program.tape.code[:, tape.OPERATION]}
    executed = re.findall(r"operation [=>]= (\w+)", inspect.getsource(tape.execute.py_func))
    assert max(getattr(tape, name) for name in executed) == tape.CALL
    assert used == set(range(tape.CALL + 1))


RANDOM = {
    "of the point": lambda x, rng: pt.random.normal(x, rng=rng, return_next_rng=True)[1] - x,
    "of nothing": lambda x, rng: pt.random.normal(size=2, rng=rng, return_next_rng=True)[1],
    "in a branch": lambda x, rng: pt.switch(
        x < 9, pt.random.normal(size=2, rng=rng, return_next_rng=True)[1], 0.0
    ),
}


@pytest.mark.parametrize("name", RANDOM)
def test_a_random_node_gives_new_numbers_in_each_call_and_follows_its_seed(name):
    def draws(seed):
        x = pt.tensor(shape=(2,))
        noise = RANDOM[name](x, pt.random.shared_rng(seed=0))
        function = Function(x, noise, np.random.default_rng(seed))
        return np.array([function(np.ones(2)) for _ in range(300)])

    first = draws(1)
    assert len(np.unique(first)) == first.size
    assert first.std() == pytest.approx(1, abs=0.12)  # four standard errors
    np.testing.assert_array_equal(first, draws(1))
    assert not np.isin(first, draws(2)).any()
