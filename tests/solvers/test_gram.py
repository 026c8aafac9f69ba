import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

from cepstral_bayes.solvers.gram import ExactGram, ProjectedGram, SparseFields, add_block

LONG = ref.density(ref.MILD, (0.8, -0.5), 0.5)


def dense_terms(acf, fields, observed):
    seen = observed.ravel()
    matrix, values = ref.covariance(acf)[np.ix_(seen, seen)], fields[:, observed]
    return np.linalg.slogdet(matrix)[1], values @ np.linalg.solve(matrix, values.T)


def trial_fields(shape, levels, rng):
    """A response, an intercept, a field of zeros, weighted varieties, and centred rows."""
    varieties = rng.permutation(np.arange(np.prod(shape)) % levels).reshape(shape)
    weighted = (varieties == np.arange(levels)[:, None, None]) * rng.uniform(0.5, 2, shape)
    rows = (np.indices(shape)[0] == np.arange(shape[0])[:, None, None]) - 1 / shape[0]
    whole = [rng.normal(3, 1, shape), np.ones(shape), np.zeros(shape)]
    return np.concatenate([whole, weighted, rows])


@given(
    st.integers(1, 13),
    st.integers(1, 13),
    st.sampled_from([3, 20, 150]),
    st.sampled_from([0.0, 0.05, 0.4]),
    st.sampled_from([LONG, ref.density(ref.MILD), ref.density({(0, 0): 0.0})]),
)
def test_any_replication_gives_the_dense_gram_matrix(rows, cols, levels, gaps, spectrum):
    rng = np.random.default_rng([rows, cols, levels])
    observed = rng.random((rows, cols)) >= gaps
    observed[0, 0] = True
    acf, fields = (
        ref.acf(spectrum, (rows, cols)),
        trial_fields((rows, cols), levels, rng) * observed,
    )
    log_det, gram = ExactGram(fields, observed, "levinson")(acf)
    expected = dense_terms(acf, fields, observed)
    assert log_det == pytest.approx(expected[0], abs=1e-8)
    np.testing.assert_allclose(gram, expected[1], atol=1e-8 * expected[1].max(), rtol=0)
    assert gram.flags.c_contiguous


def test_lines_with_one_plot_share_one_running_sum():
    assert SparseFields.of(np.eye(35).reshape(35, 7, 5), np.ones((7, 5), bool)).slots == 1


@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_a_gram_matrix_outlives_later_calls_even_those_that_fail(gaps, rng):
    observed = rng.random((7, 5)) >= gaps
    exact = ExactGram(trial_fields((7, 5), 20, rng) * observed, observed, "levinson")
    acf = ref.acf(LONG, (7, 5))
    first = exact(acf)[1]
    kept = first.copy()
    np.testing.assert_allclose(exact(2 * acf)[1], kept / 2, atol=1e-10)
    for fill in (0.0, np.nan):
        log_det, gram = exact(np.full(acf.shape, fill))
        assert log_det == np.inf and gram.shape == kept.shape
    np.testing.assert_array_equal(first, kept)


def test_a_block_is_added_at_its_places(rng):
    block, places, total = rng.normal(size=(3, 3)), np.array([0, 2, 5]), np.ones((6, 6))
    expected = total.copy()
    expected[np.ix_(places, places)] += block
    add_block(block, places, total)
    np.testing.assert_array_equal(total, expected)


@pytest.mark.parametrize("count", [2, 9])  # few enough directions for lag sums, and too many
@pytest.mark.parametrize("shape", [(9, 12), (1, 40), (14, 5)])
def test_a_projected_gram_matrix_is_galerkins(count, shape, rng):
    fields, solves = rng.normal(size=(count, *shape)), rng.normal(size=(3, count, *shape))
    acf, basis = ref.acf(LONG, shape), solves.reshape(3 * count, -1)
    gram = ProjectedGram(fields, solves, ref.acf(ref.density(ref.MILD), shape), [3] * count)
    products = basis @ fields.reshape(count, -1).T
    expected = products.T @ np.linalg.solve(basis @ ref.covariance(acf) @ basis.T, products)
    np.testing.assert_allclose(gram(acf), expected, atol=1e-10)
