"""The estimators, standard errors and tests of McElroy and Holan (2014), for any spectrum."""

from .descriptive import kl, moran, periodogram, pseudo_true, sample_acf
from .fit import Fit, estimate
from .hypotheses import lr_test, select, wald_test

__all__ = [
    "Fit",
    "estimate",
    "kl",
    "lr_test",
    "moran",
    "periodogram",
    "pseudo_true",
    "sample_acf",
    "select",
    "wald_test",
]
