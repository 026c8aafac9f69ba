import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import cepstral_bayes as cb


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_a_map_shows_its_gaps_and_keeps_north_up():
    values = np.arange(12.0).reshape(3, 4)
    values[1, 1] = np.nan
    image = cb.plots.field(values)
    assert image.yaxis_inverted() and image.images[0].get_array().mask.sum() == 1
    for lat in ([50.2, 50.1, 50.0], [50.0, 50.1, 50.2]):
        ax = cb.plots.field(xr.DataArray(values, {"lat": lat, "lon": [1.0, 1.1, 1.2, 1.3]}))
        assert (ax.get_ylabel(), ax.get_xlabel()) == ("lat", "lon")
        np.testing.assert_allclose(ax.get_ylim(), [49.95, 50.25])


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_every_plot_draws_on_the_axes_it_is_given(small_fit):
    model, idata = small_fit
    predicted, cells = model.predict(idata, max_draws=50), cb.checks.loo_cells(model, idata)
    check = cb.checks.posterior_predictive(model, idata, replicates=40)
    sweep = cb.checks.prior_sweep(
        model, idata, {"a": {"sigma": cb.Prior("Gamma", alpha=2, beta=4)}}
    )
    plots = [
        ("field", [model], 1),
        ("acf", small_fit, 1),
        ("spectrum", small_fit, 2),
        ("coefficients", small_fit, 1),
        ("prediction", [predicted], 3),
        ("decomposition", [predicted], 4),
        ("influence", [cells], 1),
        ("loo_pit", [cells], 1),
        ("predictive", [check], 7),
        ("lineup", [check], 9),
        ("power_scale", [cb.checks.power_scale(model, idata)], 1),
        ("prior_sweep", [sweep], 1),
        ("comparison", [cb.checks.compare({"a": small_fit, "b": small_fit})], 1),
    ]
    for name, arguments, count in plots:
        figure, axes = plt.subplots(1, count)
        getattr(cb.plots, name)(*arguments, ax=axes)
        figure.canvas.draw()
        assert all(ax.has_data() for ax in np.ravel(axes)), name
        if name == "decomposition":
            low, high = axes[2].images[0].get_clim()
            assert low == -high
