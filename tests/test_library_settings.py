"""Settings of other libraries under which we cannot work are named."""

import numba
import numpy as np
import pymc as pm
import pytensor
import pytest

import cepstral_bayes as cb
from cepstral_bayes.errors import InputError
from cepstral_bayes.jit.native import kernel

GRID = np.random.default_rng(0).normal(size=(4, 5))


def own_model():
    with pm.Model() as model:
        cb.GaussianField("y", cb.Nugget(1.0), mu=pm.Normal("level"), observed=GRID)
    return model


@pytest.mark.parametrize(
    "fit",
    [
        lambda: cb.FieldModel("value ~ 1", GRID).sample(5),
        lambda: cb.classical.estimate(cb.FieldModel("value ~ 1", GRID, cb.AR1())),
        lambda: cb.sample(own_model(), 5),
    ],
)
def test_single_precision_is_refused_by_its_name(fit):
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(InputError, match="floatX"):
        fit()


def test_numba_without_its_compiler_is_refused_by_its_name(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(InputError, match="NUMBA_DISABLE_JIT"):
        kernel(numba.float64)(lambda x: x)(1.0)
