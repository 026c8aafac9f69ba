"""`sample`, for any PyMC model with a field."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..distributions.gaussian import in_model
from ..distributions.latent import latent_fields
from ..errors import ApproximationWarning, InputError, warn
from ..inference import fitting
from ..inference.accuracy import LARGEST_ERROR, LARGEST_WRAP, spread
from ..inference.own_methods import sample_own
from ..inference.results import record_auxiliary, record_evidence, record_how
from ..inference.surrogate.method import UNMENDED
from ..inference.targets.hand_written import CannotHelpError
from ..posterior.graphs import by_draw
from ..progress import blas_threads, silenced
from ..seeds import seeded
from ..solvers.torus import torus_frequencies, wrap_correlation
from ..spectra.roles import roles_in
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

    NUTS runs on a surrogate of each observed `GaussianField`, and exact values correct it. The rest
    of the model is used as it stands. Where that cannot help, as with a discrete parameter, the
    model goes to `pm.sample`, with a warning that says why.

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
    return _sample_whole(pymc_model.root, draws, surrogate, options)


def _sample_whole(
    model: pm.Model, draws: int, surrogate: bool | None, options: Mapping[str, Any]
) -> xr.DataTree:
    began, reason = time.perf_counter(), "it was given arguments that only pm.sample knows"
    idata = None
    if fitting.runs_directly(options):
        try:
            idata, attrs = _directly(model, draws, surrogate, options)
        except CannotHelpError as error:
            reason = str(error)
            if not surrogate:
                warn(f"This model goes to pm.sample, and is no faster: {reason}.", UserWarning)
    if idata is None:
        if surrogate:
            raise InputError(f"surrogate=True cannot serve this model: {reason}. Leave it out.")
        idata, seed = fitting.run_pymc(model, draws, options)
        attrs = {"method": "pm.sample", "surrogate": f"not used: {reason}", "random_seed": seed}
    attrs["sampling_time"] = time.perf_counter() - began
    record_how(idata, attrs | _wrap_error(model, idata) | verify_default_scales(model, idata))
    record_auxiliary(idata, roles_in(model))
    record_evidence(idata, [term.name for term in (*model.observed_RVs, *model.potentials)])
    fitting.warn_unless_whole(idata, options.get("compute_convergence_checks", True))
    return idata


def _directly(
    model: pm.Model, draws: int, surrogate: bool | None, options: Mapping[str, Any]
) -> tuple[xr.DataTree, dict[str, Any]]:
    progressbar = fitting.shows_progress(options)
    rng, seed = seeded(options.get("random_seed"))
    settings = fitting.settings_from(draws, options)
    latent = sum(3 * np.prod(field.torus) for field in latent_fields(model))
    fitting.require_draws_fit(draws, settings.chains, settings.tune, int(latent))
    with blas_threads(fitting.threads_for(settings, options)), silenced(not progressbar):
        target, chains, attrs = sample_own(
            model, settings, options.get("tune"), surrogate, rng, progressbar
        )
        idata = target.as_datatree(chains, chains.records[..., 0], rng)
    if (error := attrs.get("solver_error", 0.0)) > LARGEST_ERROR:
        warn(UNMENDED.format(error), ApproximationWarning)
    return idata, attrs | {"random_seed": seed, "interrupted": int(chains.interrupted)}


def _wrap_error(model: pm.Model, idata: xr.DataTree) -> dict[str, float]:
    """The largest false correlation that a latent field's torus puts between opposite edges."""
    draws, wraps = idata["posterior"].to_dataset(), {}
    for latent in latent_fields(model):
        tensors = in_model(model, [latent.spectrum.density(*torus_frequencies(latent.torus))])
        try:
            density = by_draw(model, draws, *tensors)
        except InputError:  # var_names left out its parameters
            continue
        some = spread(draws.sizes["chain"] * draws.sizes["draw"], 12)
        by_draws = [wrap_correlation(density(i), latent.torus, latent.shape) for i in some]
        wraps[latent.name] = wrap = float(np.median(by_draws))
        if wrap > LARGEST_WRAP:
            warn(
                f"The torus of {latent.name} joins opposite edges of the grid with a correlation "
                f"of {wrap:.2f}, as the range is long. Pass LatentField a larger padding=.",
                ApproximationWarning,
            )
    return {"wrap_correlation": max(wraps.values())} if wraps else {}
