"""Labels that show lines not to be neighbours are refused, and all others are taken."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.errors import DataWarning, InputError

SPECTRUM = cb.AR1(rho=(0.5, 0.5))
VALUES = np.random.default_rng(0).normal(size=(3, 5))
EVEN = {
    "thirds": [0.0, 0.3, 0.7, 1.0, 1.3],
    "numbered months": [202010, 202011, 202012, 202101, 202102],
    "days as text": ["2021-01-30", "2021-01-31", "2021-02-01", "2021-02-02", "2021-02-03"],
    "falling": [9, 7, 5, 3, 1],
    "rounded": [0.0, 0.33, 0.67, 1.0, 1.33],
    "single precision": np.float32(170 + np.arange(5) * 1e-4),
    "across a meridian": [358, 359, 0, 1, 2],
    "across the date line": [170, 175, -180, -175, -170],
    "months": pd.date_range("2021-01-01", periods=5, freq="MS"),
    "periods": pd.period_range("2021Q1", periods=5, freq="Q"),
    "bins": pd.interval_range(0, 10, 5),
    "names": ["west", "ditch", "gate", "oak", "east"],
    "numbered names": ["bed-8", "bed-9", "bed-10", "bed-11", "bed-12"],
    "numbers as text": ["-2", "-1", "0", "1", "2"],
}
UNEVEN = {
    "an absent line": [1, 2, 3, 5, 6],
    "dates": [datetime.date(2021, 1, day) for day in (1, 2, 4, 5, 6)],
    "dates as text": [f"2021-01-0{day}" for day in (1, 2, 4, 5, 6)],
    "unknown": [1.0, 2.0, np.nan, 4.0, 5.0],
    "shuffled": [1, 3, 2, 4, 5],
    "repeated": [1, 2, 2, 3, 4],
    "an alley": [0.0, 1.5, 3.0, 5.5, 7.0],
    "an absent day": pd.to_datetime([f"2021-01-0{day}" for day in (1, 2, 4, 5, 6)]),
    "sorted as text": ["C1", "C10", "C11", "C2", "C3"],
}


def by_dims(labels):
    with pm.Model(coords={"row": range(3), "col": labels}):
        return cb.GaussianField("y", SPECTRUM, observed=VALUES, dims=("row", "col"))


def by_data(labels):
    with pm.Model(coords={"row": range(3), "col": labels}):
        return cb.GaussianField("y", SPECTRUM, observed=pm.Data("d", VALUES, dims=("row", "col")))


def by_table(labels):
    with pm.Model():
        return cb.GaussianField("y", SPECTRUM, observed=pd.DataFrame(VALUES, columns=labels))


def by_array(labels):
    array = xr.DataArray(VALUES.T, dims=("north", "east"), coords={"north": labels})
    with pm.Model():
        return cb.GaussianField("y", SPECTRUM, observed=array)


def latent(labels):
    with pm.Model(coords={"row": range(3), "col": labels}):
        return cb.LatentField("y", SPECTRUM, dims=("row", "col"))


@pytest.mark.parametrize("name", EVEN)
def test_even_labels_are_taken(name):
    assert by_dims(EVEN[name]).name == by_table(EVEN[name]).name == "y"


@pytest.mark.parametrize("build", [by_dims, by_data, by_table, by_array, latent])
def test_uneven_labels_are_refused_however_they_are_given(build):
    for labels in UNEVEN.values():
        with pytest.raises(InputError, match=r"not evenly spaced.*reindex.*range\(5\)"):
            build(labels)


def test_the_columns_that_unstack_leaves_are_read():
    with pytest.raises(InputError, match="not evenly spaced"):
        by_table(pd.MultiIndex.from_product([["yield"], [1, 2, 3, 7, 8]]))


def test_data_whose_labels_run_against_the_models_are_refused():
    array = xr.DataArray(VALUES, dims=("lat", "lon"), coords={"lat": [30, 20, 10]})
    model = pm.Model(coords={"lat": [10, 20, 30], "lon": range(5)})
    with model, pytest.raises(InputError, match="'lat' in different orders"):
        cb.GaussianField("y", SPECTRUM, observed=array, dims=("lat", "lon"))


def test_data_whose_axes_are_the_dims_reversed_are_refused():
    array = xr.DataArray(VALUES[:, :3], dims=("col", "row"))
    model = pm.Model(coords={"row": range(3), "col": range(3)})
    with model, pytest.raises(InputError, match="Transpose"):
        cb.GaussianField("y", SPECTRUM, observed=array, dims=("row", "col"))


CUBE = xr.DataArray(
    np.random.default_rng(1).uniform(1, 2, (3, 3, 3)),
    coords={"year": [2021, 2019, 2024], "row": range(3), "col": range(3)},
)
FRAME = CUBE[0].to_pandas()
MISALIGNED = {
    "replicates": lambda: {"observed": CUBE.sortby("year"), "dims": CUBE.dims},
    "a leading axis": lambda: {"observed": CUBE.transpose("row", "year", ...), "dims": CUBE.dims},
    "the lines of mu": lambda: {"observed": FRAME, "mu": FRAME[::-1]},
    "the axes of scale": lambda: {"observed": FRAME, "scale": FRAME.T},
    "row means along the columns": lambda: {"observed": FRAME, "mu": FRAME.mean(axis=1)},
    "row effects along the columns": lambda: {"observed": FRAME, "mu": pm.Normal("a", dims="row")},
    "shared data": lambda: {
        "observed": pm.Data("d", FRAME.T, dims=("col", "row")),
        "dims": ("row", "col"),
    },
}


@pytest.mark.parametrize("name", MISALIGNED)
def test_labels_that_disagree_on_any_axis_of_any_input_are_refused(name):
    with pm.Model(coords=CUBE.indexes), pytest.raises(InputError, match="by position"):
        cb.GaussianField("y", SPECTRUM, **MISALIGNED[name]())


def test_labelled_inputs_give_the_density_of_their_numbers():
    def log_density(**inputs):
        with pm.Model() as model:
            cb.GaussianField("y", SPECTRUM * cb.Cepstral(0), **inputs)
        return model.compile_logp(mode="FAST_COMPILE")(model.initial_point())

    data = FRAME.where(np.eye(3) == 0)
    labelled = {"observed": data.astype("Float64"), "mu": CUBE[1], "scale": CUBE[2, 0]}
    plain = {"observed": data.to_numpy(), "mu": CUBE.values[1], "scale": CUBE.values[2, 0]}
    assert log_density(**labelled) == log_density(**plain)


DOUBTFUL = {
    "other names": {"observed": CUBE[0].rename(row="range", col="row"), "dims": ("row", "col")},
    "north first": {"observed": CUBE[0, ::-1].rename(row="y", col="x"), "dims": ("row", "col")},
    "a default index": {"observed": FRAME[::-1], "mu": pd.DataFrame(FRAME.to_numpy())},
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_labels_that_may_mean_other_things_only_draw_a_warning(name):
    with pm.Model(coords=CUBE.indexes), pytest.warns(DataWarning, match="by position"):
        cb.GaussianField("field", SPECTRUM, **DOUBTFUL[name])


def test_axes_that_are_unnamed_or_overruled_are_not_compared():
    with pm.Model(coords=CUBE.indexes):
        unnamed = xr.DataArray(CUBE.values)
        cb.GaussianField("a", SPECTRUM, observed=unnamed, mu=xr.DataArray(CUBE.values[0]))
        uneven = pm.Data("d", CUBE.values[0], dims=("year", "col"))
        cb.GaussianField("b", SPECTRUM, observed=uneven, dims=("row", "col"))
