"""A request past a limit is refused at once, with advice that applies to it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError
from cepstral_bayes.model import problem_of
from cepstral_bayes.problem import screening


def plots(rows, cols):
    row, col = np.indices((rows, cols)).reshape(2, -1) + 1
    x, y = np.random.default_rng(0).normal(size=(2, rows * cols))
    return pd.DataFrame({"row": row, "col": col, "x": x, "y": y, "number": np.arange(rows * cols)})


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("gen * block", r"\(1\|gen:block\)"),
        ("C(number % 900):C(row)", "Drop that interaction"),
        ("gen:poly(x, 30)", "Drop that interaction"),
        ("C(number)", "only numbers the plots"),
        ("text", "stored as text"),
        ("(1|block:gen)", "leave this interaction out"),
        ("(us(block)|gen)", "at most 5 of those"),
    ],
)
def test_a_wide_design_is_refused_before_it_is_built(terms, advice):
    book = plots(60, 100)
    book = book.assign(gen=(book["number"] % 1000).map("G{}".format), text=book["x"].astype(str))
    book["block"] = book["row"].map("B{}".format)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"limit.*{advice}"):
            cb.FieldModel(f"y ~ {terms}", book)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("axis", "value"), [("row", 2024), ("col", 777), ("col", -900)])
def test_a_mistyped_coordinate_that_makes_the_grid_costly_is_refused(axis, value):
    book = plots(8, 6)
    book.loc[5, axis] = value
    with pytest.raises(InputError, match=f"from 8 x 6 .*record 5 .*{axis} {value}"):
        cb.FieldModel("y ~ x", book)
    cb.FieldModel("y ~ x", book, solver="torus")


def test_a_cheaper_slip_is_named_and_an_alley_is_not():
    book = plots(8, 6)
    cb.FieldModel("y ~ x", book.assign(row=book["row"] + 30 * (book["row"] > 6)))
    book.loc[20, "row"] = 44
    with pytest.warns(DataWarning, match=r"record 20 \(row 44"):
        cb.FieldModel("y ~ x", book)


def test_of_a_deep_pedigree_the_sown_lines_give_the_same_covariance(monkeypatch, rng):
    monkeypatch.setattr(screening, "MAX_LEVELS", 20)
    root = rng.normal(size=(30, 40))
    names = [f"L{i}" for i in rng.permutation(30)]
    pedigree = pd.DataFrame(root @ root.T, names, names)
    book = plots(4, 5).assign(gen=[f"L{i}" for i in range(10)] * 2)
    with pytest.warns(DataWarning, match="20 that were not sown are left out"):
        model = cb.FieldModel("y ~ (1|gen)", book, relationship={"gen": pedigree})
    (group,) = problem_of(model).regression.groups
    expected = pedigree.loc[group.levels, group.levels]
    np.testing.assert_allclose(group.kinship.root @ group.kinship.root, expected)
