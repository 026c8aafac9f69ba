"""Matplotlib reads text between dollar signs as mathematics, and fails if that is ill-formed."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cepstral_bayes as cb
from cepstral_bayes.studies import Study

TEXT = "_$5_$6/{é"
LABELS = [f"{TEXT}{number}" for number in range(2)]
DIM = TEXT.replace("/", "")  # A DataTree refuses a slash.


def check(dims):
    shape = (2,) * len(dims)
    variables = {name: (dims, np.ones(shape)) for name in ("lower", "median", "upper", "observed")}
    variables["replicated"] = (
        ("replicate", *dims),
        np.arange(3 * 2 ** len(dims)).reshape(3, *shape),
    )
    root = xr.Dataset({"p_value": ("check", [0.5])}, {"check": [DIM]})
    group = xr.Dataset(variables, dict.fromkeys(dims, LABELS))
    return cb.plots.predictive(xr.DataTree.from_dict({"/": root, DIM: group}))


def sweep():
    coords = {"prior": ["fitted", TEXT], "parameter": LABELS}
    shifts = {"shift": (tuple(coords), np.eye(2)), "method": ("prior", ["refitted"] * 2)}
    axes = cb.plots.prior_sweep(xr.Dataset(shifts, coords))
    assert len(axes.get_legend().get_texts()) == 1
    return axes


def calibration():
    pit = np.linspace(0.01, 0.99, 80).reshape(40, 2)
    results = xr.Dataset({"pit": (("replicate", "parameter"), pit)}, {"parameter": LABELS})
    return cb.plots.calibration(Study(results, pd.DataFrame())).viz["figure"].item()


PLOTS = {
    "field": lambda: cb.plots.field(xr.DataArray(np.eye(2), dims=LABELS, name=TEXT)),
    "envelope": lambda: check((DIM,)),
    "departures": lambda: check((DIM, f"{DIM}2")),
    "comparison": lambda: cb.plots.comparison(pd.DataFrame({"elpd_diff": 1, "dse": 1}, LABELS)),
    "power": lambda: cb.plots.power_scale(pd.DataFrame({"prior": 1, "likelihood": 1}, LABELS)),
    "sweep": sweep,
    "calibration": calibration,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOTS)
def test_users_text_is_drawn_as_it_is(name):
    figure = np.ravel(PLOTS[name]())[0].figure
    figure.canvas.draw()
    texts = [text.get_text() for text in figure.findobj(plt.Text)]
    plt.close(figure)
    assert any(r"\$5" in text for text in texts)
