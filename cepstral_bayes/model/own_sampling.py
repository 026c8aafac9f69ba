"""`sample`, for any PyMC model with a field."""

import time
from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr

from ..errors import ApproximationWarning, CannotHelpError, InputError, warn
from ..inference import fitting
from ..inference.accuracy import wrap_errors
from ..inference.results import record_how
from ..inference.targets.hand_written import HandWrittenTarget
from .default_scales import verify_default_scales
from .field_model import FieldModel


def sample(
    model: pm.Model | FieldModel | None = None,
    draws: int = 1000,
    *,
    surrogate: bool | None = None,
    **kwargs: Any,
) -> xr.DataTree:
    """Sample any PyMC model that has a field, with the arguments of `FieldModel.sample`.

    It chooses among the methods that a `FieldModel` has. Normal coefficients of a linear mean are
    integrated out, NUTS usually runs on a surrogate of each observed `GaussianField`, and exact
    values correct it. Where none of that can help, as with a discrete parameter, the model goes to
    `pm.sample`, with a warning that says why.

    Parameters
    ----------
    model : PyMC model, optional
        By default, the one in context.
    draws : int
        In each of 4 chains, unless `chains` says otherwise.
    surrogate : bool, optional
        False takes every gradient from the solver; True tries a surrogate even for a short run.

    Returns
    -------
    DataTree
        Laid out as by `pm.sample`. Its `attrs` give the method, the solver and their error.

    Examples
    --------
    >>> import cepstral_bayes as cb
    >>> grid = cb.datasets.wheat().pivot(index="row", columns="col", values="grain").to_numpy()
    >>> with pm.Model() as own:
    ...     y = cb.GaussianField("y", cb.Cepstral(1), mu=pm.Normal("level", 4), observed=grid)
    >>> idata = cb.sample(own, random_seed=1)  # doctest: +SKIP
    """
    if isinstance(model, FieldModel):
        return model.sample(draws, surrogate=surrogate, **kwargs)
    pymc_model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(pymc_model, pm.Model):
        raise InputError(
            f"sample takes a PyMC model first, as in cb.sample(model, draws=500); got "
            f"{type(model).__name__}."
        )
    fitting.require_known(kwargs, surrogate)
    options = fitting.without_none(kwargs)
    idata = _sample_whole(pymc_model.root, draws, surrogate, options)
    record_how(idata, verify_default_scales(pymc_model.root, idata))
    return idata


def _sample_whole(
    model: pm.Model, draws: int, surrogate: bool | None, options: Mapping[str, Any]
) -> xr.DataTree:
    target = HandWrittenTarget(model)
    reason = "it was given arguments that only pm.sample knows"
    if fitting.runs_directly(options):
        try:
            return fitting.sample_hand_written(target, draws, surrogate, options)
        except CannotHelpError as error:
            reason = str(error)
            if not surrogate:
                warn(f"This model goes to pm.sample, and is no faster: {reason}.", UserWarning)
    if surrogate:
        raise InputError(f"surrogate=True cannot serve this model: {reason}. Leave it out.")
    began = time.perf_counter()
    idata, seed = fitting.run_pymc(model, draws, options)
    attrs = {"method": "pm.sample", "surrogate": f"not used: {reason}", "random_seed": seed}
    attrs["sampling_time"] = time.perf_counter() - began
    measured, faults = wrap_errors(target, target.latent_tori, idata["posterior"].to_dataset())
    record_how(idata, attrs | measured)
    target.annotate(idata)
    for fault in faults:
        warn(fault, ApproximationWarning)
    fitting.warn_unless_whole(idata, options.get("compute_convergence_checks", True))
    return idata
