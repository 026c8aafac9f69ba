"""A second graph must never be given the work that was done on a first one that differs."""

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import sparse

from cepstral_bayes.ops.tape.function import Function

POINT = np.array([1.0, 2.0, 3.0])
FIRST, SECOND = np.eye(3), np.eye(3)[[1, 2, 0]]


class Product(Op):
    """A user's Op, whose `__props__` leave out its matrix."""

    __props__ = ()

    def __init__(self, matrix):
        self.matrix = matrix

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, storage):
        storage[0][0] = self.matrix @ inputs[0]


def wrapped(matrix, x):
    inner = x.type()
    return OpFromGraph([inner], [matrix @ inner])(x)


def looped(matrix, x):
    return pytensor.scan(lambda v: pt.dot(matrix, v), [x[None]], return_updates=False)[0]


def sparse_product(matrix, x):
    return pytensor.sparse.dot(matrix, x[:, None])[:, 0]


PRODUCTS = {
    "dense": lambda matrix, x: pt.dot(matrix, x),
    "shared": lambda matrix, x: pytensor.shared(matrix) @ x,
    "indices": lambda matrix, x: x[matrix.argmax(axis=1)],
    "csr": lambda matrix, x: sparse_product(
        pytensor.sparse.as_sparse(sparse.csr_matrix(matrix)), x
    ),
    "csc": lambda matrix, x: sparse_product(
        pytensor.sparse.as_sparse(sparse.csc_matrix(matrix)), x
    ),
    "shared sparse": lambda matrix, x: sparse_product(
        pytensor.shared(sparse.csr_matrix(matrix)), x
    ),
    "inner graph": wrapped,
    "loop": looped,
    "a user's Op": lambda matrix, x: Product(matrix)(x),
    "a user's Op on each row": lambda matrix, x: pt.vectorize(Product(matrix), "(n)->(n)")(x[None])[
        0
    ],
    "a wrapped function": lambda matrix, x: pytensor.wrap_py([x.type], [x.type])(matrix.__matmul__)(
        x
    ),
}


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("name", PRODUCTS)
def test_each_graph_uses_its_own_matrix(name):
    for matrix in (FIRST, SECOND):
        x = pt.tensor(shape=(3,))
        np.testing.assert_array_equal(Function(x, PRODUCTS[name](matrix, x))(POINT), matrix @ POINT)


def test_an_array_that_is_changed_in_place_spoils_no_later_graph():
    def function_of(weights):
        x = pt.tensor(shape=(3,))
        return Function(x, x * pt.TensorConstant(x.type, weights))

    weights = np.array([4.0, 5.0, 6.0])
    function_of(weights)(POINT)
    original = weights.copy()
    weights[:] = 0
    np.testing.assert_array_equal(function_of(original)(POINT), original * POINT)
    np.testing.assert_array_equal(function_of(weights)(POINT), np.zeros(3))


def test_long_arrays_that_differ_in_one_element_are_told_apart():
    for middle in (0.0, 1.0):
        weights = np.zeros(20_000)
        weights[9_999] = middle
        x = pt.tensor(shape=(3,))
        assert Function(x, (x[0] * weights).sum())(POINT) == middle
