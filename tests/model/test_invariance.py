"""The same data, put another way, give the same answer."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import cepstral_bayes as cb
from cepstral_bayes.model import method_of, problem_of

FORMULAS = [
    "v ~ gen + scale(x1)",
    "v ~ poly(row, 2) + (1|gen)",
    "v ~ bs(col, df=3) + (0 + center(x1)|gen)",
]
cases = given(st.integers(0, 10**6), st.sampled_from(FORMULAS))
few = settings(max_examples=4)
RHO = (0.7, 0.2)


def trial(seed):
    """Gaps anywhere, whole lines included, but for the corners that fix the grid's extent."""
    rng = np.random.default_rng(seed)
    rows, cols = np.indices((7, 8)).reshape(2, -1)
    v = ref.simulate(ref.density(ref.MILD, RHO), (7, 8), rng).ravel()
    gaps = (rng.random(56) < 0.12) | (rows == rng.integers(1, 12))
    v[gaps & (np.arange(56) % 55 > 0)] = np.nan
    gen = np.array(["a", "b", "c"])[rng.permutation(56) % 3]
    return pd.DataFrame({"row": rows, "col": cols, "gen": gen, "x1": rng.normal(size=56), "v": v})


def model_of(formula, data, rho=RHO, unit=1.0, **options):
    """With a fixed covariance, the coefficients' posterior is normal and known exactly."""
    spectrum = cb.AR1(rho=rho) * cb.Cepstral(0, [2 * np.log(unit)]) + cb.Nugget(0.3 * unit)
    names = {"(1|gen)": "sd_gen", "|gen)": "sd_center(x1)|gen"}
    priors = next(({name: 0.5 * unit} for text, name in names.items() if text in formula), {})
    return cb.FieldModel(formula, data, spectrum, priors=priors, **options)


def at_the_mean(model):
    """A one-draw posterior at the coefficients' exact mean."""
    target = method_of(model).density_and_mode[0]
    evaluation = target.function(np.zeros(0))
    # Normals of zero give the mean.
    values = target.unpack(target.record(evaluation, None, np.zeros(len(evaluation.gram) - 1)))
    draws = {n: (("chain", "draw", f"{n}_of"), v[None, None]) for n, v in values.items() if v.ndim}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(draws, {"chain": [0], "draw": [0]})})


def answer(model, **options):
    """The signal and its sd in every cell, and the trend where there are data."""
    found = model.predict(at_the_mean(model), **options)
    trend = found["trend"].where(found["observed"].notnull())
    return np.array([found["signal"], found["signal_sd"], trend])


@few
@cases
@pytest.mark.slow
def test_order_absent_records_and_solver_change_nothing(seed, formula):
    table = trial(seed)
    expected = answer(model_of(formula, table))
    for other in (
        model_of(formula, table.sample(frac=1, random_state=seed)),
        model_of(formula, table.dropna()),
        model_of(formula, table.set_index(["row", "col"]).to_xarray()),
        model_of(formula, table.astype({"row": float, "gen": "category"})),
        model_of(formula, table, solver="dense"),
        model_of(formula, table, solver="levinson"),
    ):
        np.testing.assert_allclose(answer(other), expected, atol=1e-7)
    wider = answer(model_of(formula, table), extend=(2, 1))
    np.testing.assert_allclose(wider[:, 2:-2, 1:-1], expected, atol=1e-7)


@few
@given(st.integers(0, 10**6), st.sampled_from([*FORMULAS[:2], "v ~ row + col"]))
def test_turning_shifting_and_other_units_change_only_themselves(seed, formula):
    table = trial(seed)
    expected = answer(model_of(formula, table))
    turned = model_of(formula, table, RHO[::-1], row="col", col="row")
    np.testing.assert_allclose(answer(turned).swapaxes(1, 2), expected, atol=1e-7)
    flipped = model_of(formula, table.assign(row=-table["row"]))
    np.testing.assert_allclose(answer(flipped)[:, ::-1], expected, atol=1e-7)
    metres = table.assign(row=5e6 + 2.5 * table["row"], col=4e5 + 30 * table["col"])
    np.testing.assert_allclose(answer(model_of(formula, metres)), expected, atol=1e-6)
    grams = model_of(formula, table.assign(v=1e4 * table["v"], x1=1e-3 * table["x1"] + 7), unit=1e4)
    np.testing.assert_allclose(answer(grams) / 1e4, expected, atol=1e-6)


@few
@cases
def test_renamed_labels_keep_their_means(seed, formula):
    table, names = trial(seed), {"a": "z 1", "b": "1.10", "c": "Ä"}
    models = model_of(formula, table), model_of(formula, table.replace({"gen": names}))
    first, second = (m.adjusted_means(at_the_mean(m), "gen")["mean"] for m in models)
    # A fixed factor's weak priors are on differences from its first level, which a name decides.
    tolerance = 0.02 if formula == FORMULAS[0] else 1e-8
    np.testing.assert_allclose(first.rename(names)[second.index], second, atol=tolerance)


@pytest.mark.slow
@few
@given(st.integers(0, 10**6))
def test_a_table_a_matrix_a_raster_and_their_files_are_the_same_data(tmp_path_factory, seed):
    table, folder = trial(seed).rename(columns={"v": "value"}), tmp_path_factory.mktemp("forms")
    matrix = table["value"].to_numpy().reshape(7, 8)
    raster = xr.DataArray(matrix, {"y": 90.0 - 30 * np.arange(7), "x": 30.0 * np.arange(8)})
    table.to_csv(folder / "a.csv", sep=";", decimal=",", index=False)
    table.to_excel(folder / "a.xlsx", index=False)
    pd.DataFrame(matrix).to_csv(folder / "b.csv")
    raster.rename("value").to_netcdf(folder / "a.nc")
    np.save(folder / "a.npy", matrix)
    expected = answer(model_of("value ~ row + col", table))
    for form in (matrix, raster, raster.T, *map(cb.read, folder.iterdir())):
        np.testing.assert_allclose(answer(model_of("value ~ row + col", form)), expected, atol=1e-7)


@pytest.mark.slow
@few
@cases
def test_a_saved_fit_of_several_sites_gives_the_same_answers(tmp_path_factory, seed, formula):
    times = pd.to_datetime(["2021-03-01 00:00", "2021-04-01 12:00"])
    table = pd.concat([trial(seed + i).assign(loc="A", day=day) for i, day in enumerate(times)])
    model = model_of(f"{formula} + C(day)", table, site=["loc", "day"])
    idata = model.sample(10, random_seed=1, compute_convergence_checks=False)
    model.save(idata, path := tmp_path_factory.mktemp("saved") / "fit.nc")
    again, loaded = cb.load(path)
    assert problem_of(again).design.terms == problem_of(model).design.terms
    xr.testing.assert_identical(again.predict(loaded, extend=1), model.predict(idata, extend=1))


@pytest.mark.parametrize("solver", ["window", "torus"])
def test_approximate_solvers_follow_pymcs_verbs(solver, rng):
    import pymc as pm

    field = ref.simulate(ref.density(ref.MILD), (34, 36), rng)
    spectrum, other = cb.Cepstral(1, ref.MILD), 3 * field + 1
    model = cb.FieldModel(
        "value ~ 1", field, spectrum, solver=solver, padding=0 if solver == "torus" else None
    ).pymc
    changed = pm.do(pm.observe(model, {"value": other}), {"beta": np.array([2.0])})
    logp = changed.compile_logp([changed["value"]], mode="FAST_COMPILE")(changed.initial_point())
    if solver == "window":
        expected = ref.log_density(other - 2, ref.acf(ref.density(ref.MILD), field.shape))
    else:
        whole = np.zeros((36, 36))
        whole[:34] = other - 2
        f = 2 * np.pi * np.fft.fftfreq(36)
        density = ref.density(ref.MILD)(f[:, None], f)
        power = np.abs(np.fft.fft2(whole, norm="ortho")) ** 2
        expected = -0.5 * np.sum(np.log(2 * np.pi * density) + power / density)
    assert logp == pytest.approx(expected, rel=1e-8)
