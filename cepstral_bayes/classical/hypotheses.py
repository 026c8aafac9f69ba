"""Wald and likelihood-ratio tests, and stepwise selection of cepstral coefficients."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..errors import InputError
from ..inference.results import elements_of
from ..model import FieldModel, describe, problem_of, with_problem
from ..progress import Bar, blas_threads
from ..solvers.algebra import Array
from ..spectra import Cepstral
from ..spectra.restrictions import constraints, first_cepstral, restricted
from .fit import Fit, criterion_for, estimate


def _test(name: Any, statistic: float, df: int) -> pd.DataFrame:
    row = {"statistic": statistic, "df": df, "p_value": special.chdtrc(df, max(statistic, 0.0))}
    return pd.DataFrame([row], index=pd.Index([str(name)], name="hypothesis"))


def wald_test(fit: Fit, hypothesis: Any, *, se: str = "observed") -> pd.DataFrame:
    """Test "separable", "symmetric", or that a list of lags or of `Fit.summary` labels is zero."""
    covariance, values = fit.covariance(se), fit.summary(se)["estimate"]
    if (
        not isinstance(hypothesis, str)
        and all(label in values.index for label in hypothesis)
        and len(hypothesis)
    ):
        labels = list(dict.fromkeys(hypothesis))
        matrix: np.ndarray = np.eye(len(labels))
    else:
        name, part = first_cepstral(fit.model.spectrum)
        labels = list(values.index[elements_of(values.index, [name])])
        matrix = np.kron(np.eye(len(labels) // len(part.lags)), constraints(part, hypothesis))
    gap = matrix @ values[labels].to_numpy()
    spread = matrix @ covariance.loc[labels, labels].to_numpy() @ matrix.T
    return _test(hypothesis, float(gap @ np.linalg.solve(spread, gap)), len(gap))


def _with_factor(model: FieldModel, factor: Cepstral) -> FieldModel:
    name, part = first_cepstral(model.spectrum)
    problem, spectrum = problem_of(model), model.spectrum._replaced({id(part): factor})
    priors = {key: prior for key, prior in problem.priors.items() if key != name}
    return with_problem(model, replace(problem, given_spectrum=spectrum, priors=priors))


def lr_test(fit: Fit, null: Any) -> pd.DataFrame:
    """Test a fit against `null`: a smaller fit nested in it, or a hypothesis as in `wald_test`."""
    name = null
    if isinstance(null, Fit):
        name = f"{null.model.formula}, {null.model.spectrum!r}"
    else:
        _, part = first_cepstral(fit.model.spectrum)
        smaller = restricted(part, null)
        acf = getattr(fit._criterion, "kind", "unbiased")
        null = estimate(_with_factor(fit.model, smaller), fit.method, acf=acf)
    if null.method != fit.method or not describe(fit.model).same_response(describe(null.model)):
        raise InputError(
            "A likelihood-ratio test needs two fits of the same data by the same method."
        )
    if fit.method == "reml" and not null.beta["term"].equals(fit.beta["term"]):
        raise InputError(
            'REML likelihoods with different fixed terms cannot be compared. Use method="ml".'
        )
    df, statistic = fit.n_parameters - null.n_parameters, 2 * (fit.loglik - null.loglik)
    if df < 1 or statistic < -0.01:
        raise InputError(
            "The null fit must have fewer parameters and no higher likelihood. Pass the larger "
            "fit first, and nest the null in it."
        )
    return _test(name, max(statistic, 0.0), df)


class Selection(NamedTuple):
    """What `select` returns."""

    fit: Fit
    steps: pd.DataFrame


class _Trial(NamedTuple):
    score: float
    point: Array


def select(
    model: FieldModel,
    direction: str = "backward",
    *,
    criterion: str = "bic",
    method: str = "ml",
    acf: str = "unbiased",
) -> Selection:
    """Add ("forward") or drop ("backward") cepstral coefficients, one at a time.

    The candidates are the lags of the model's first cepstral factor. Each step tries them all,
    and it stops when none lowers `criterion`, "aic" or "bic".
    """
    if direction not in ("forward", "backward") or criterion not in ("aic", "bic"):
        raise InputError('direction must be "forward" or "backward", and criterion "aic" or "bic".')
    objective, problem = criterion_for(model, method, acf), problem_of(model)
    name, part = first_cepstral(model.spectrum)
    fixed, count = len(problem.design.terms), problem.count
    if method == "reml":  # its data are the residuals, which have no fixed terms
        fixed, count = 0, count - fixed
    penalty = 2.0 if criterion == "aic" else np.log(count)
    places = objective.free.positions[name].reshape(-1, len(part.lags))

    def score(kept: frozenset[int], start: Array) -> _Trial:
        moving = np.ones(len(start), bool)
        moving[places[:, [k for k in range(len(part.lags)) if k not in kept]]] = False
        mode = objective.maximise(np.where(moving, start, 0.0), moving)
        return _Trial(penalty * (moving.sum() + fixed) - 2 * mode.value, mode.point)

    everything, forward = frozenset(range(len(part.lags))), direction == "forward"
    kept = frozenset([0]) if forward else everything
    with blas_threads(), Bar("Selecting") as bar:
        best, point = score(kept, objective.start())
        steps = [{"step": "start", "coefficients": len(kept), criterion: best}]
        while candidates := sorted(everything - kept if forward else kept - {0}):
            trials = {k: score(kept ^ {k}, point) for k in candidates}
            choice = min(trials, key=lambda k: trials[k].score)
            if trials[choice].score >= best:
                break
            kept, (best, point) = kept ^ {choice}, trials[choice]
            label = part._parameters["theta"].labels[choice]
            step = f"{'add' if forward else 'drop'} {label}"
            steps.append({"step": step, "coefficients": len(kept), criterion: best})
            bar.set(len(steps), len(everything))
    chosen = Cepstral(lags=part.lags[sorted(kept)], symmetric=part.symmetric)
    return Selection(estimate(_with_factor(model, chosen), method, acf=acf), pd.DataFrame(steps))
