"""Wald and likelihood-ratio tests, and stepwise selection of cepstral coefficients."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array
from ..errors import InputError
from ..inference.results import elements_of
from ..model import FieldModel, describe, problem_of, with_problem
from ..problem.problem import Problem
from ..progress import Bar, blas_threads
from ..regression.design import INTERCEPT
from ..regression.groups import Grouping
from ..spectra import Cepstral
from ..spectra.restrictions import constraints, first_cepstral, restricted
from .fit import Fit, criterion_for, estimate

_OF_THE_SPECTRUM = ("separable", "symmetric")


def _test(name: object, statistic: float, df: int) -> pd.DataFrame:
    """A table of one row, with the chi-squared p-value of a statistic."""
    row = {"statistic": statistic, "df": df, "p_value": special.chdtrc(df, max(statistic, 0.0))}
    return pd.DataFrame([row], index=pd.Index([str(name)], name="hypothesis"))


def _coefficients_of_term(problem: Problem, name: str) -> list[str] | None:
    """The labels of a fixed term's coefficients, or None if there is no such term.

    It refuses a term for which "all coefficients are 0" would depend on the coding.
    """
    design = problem.design
    term = next((term for term in design.fixed_terms if term.name == name.replace("`", "")), None)
    if term is None:
        return None
    is_of_factors = bool(set(term.columns) & set(design.categories))
    wider = [other.name for other in design.fixed_terms if set(term.columns) < set(other.columns)]
    kept = np.isin(design.aliases.kept, term.positions)
    of_others = ~np.isin(design.aliases.dropped, term.positions)
    if wider:
        cause = f"it is part of {wider[0]}"
    elif is_of_factors and INTERCEPT not in design.terms:
        cause = "the formula has no intercept"
    elif not kept.any() or design.aliases.weights[np.ix_(of_others, kept)].any():
        cause = "another term repeats some of its columns"
    else:
        return [f"beta[{design.terms[position]}]" for position in np.flatnonzero(kept)]
    raise InputError(
        f"A test of {name} would depend on how it is coded, since {cause}. Compare two fits by "
        'method="ml" with lr_test, or list labels of the summary.'
    )


def _labels_of(fit: Fit, hypothesis: Any, known: pd.Index) -> list[str] | None:
    """The summary's labels that a hypothesis names, or None if it is about the spectrum."""
    names = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
    if not names or not all(isinstance(name, str) for name in names):
        return None
    if isinstance(hypothesis, str) and hypothesis in _OF_THE_SPECTRUM:
        return None
    problem = problem_of(fit.model)
    labels: list[str] = []
    for name in names:
        found = [name] if name in known else _coefficients_of_term(problem, name)
        if found is None:
            terms = [term.name for term in problem.design.fixed_terms if term.columns]
            raise InputError(
                f"{name!r} is not one of the fixed terms, {terms}, nor a label of the summary. A "
                'hypothesis may also be "separable", "symmetric" or a list of lags. To test a '
                "random term, give lr_test a fit with it and a fit without it."
            )
        labels += found
    return list(dict.fromkeys(labels))


def wald_test(fit: Fit, hypothesis: Any, *, se: str = "observed") -> pd.DataFrame:
    """Test "separable", "symmetric", or that a fixed term, lags or `Fit.summary` labels are zero.

    For the hypothesis A b = 0, on estimates b with covariance V, the statistic is
    (A b)' (A V A')⁻¹ (A b). It is chi-squared. It takes the variances as known, so with few
    degrees of freedom for error its p-value is smaller than an F test's.
    """
    covariance = fit.covariance(se)
    values = fit.summary(se)["estimate"]
    if (labels := _labels_of(fit, hypothesis, covariance.index)) is not None:
        matrix: np.ndarray = np.eye(len(labels))
    else:
        name, part = first_cepstral(fit.model.spectrum)
        labels = list(values.index[elements_of(values.index, [name])])
        matrix = np.kron(np.eye(len(labels) // len(part.lags)), constraints(part, hypothesis))
    gap = matrix @ values[labels].to_numpy()
    spread = matrix @ covariance.loc[labels, labels].to_numpy() @ matrix.T
    return _test(hypothesis, float(gap @ np.linalg.solve(spread, gap)), len(gap))


def _with_factor(model: FieldModel, factor: Cepstral) -> FieldModel:
    """A copy of the model, with its first cepstral factor replaced by `factor`."""
    name, part = first_cepstral(model.spectrum)
    problem = problem_of(model)
    spectrum = model.spectrum._replaced({id(part): factor})
    priors = {key: prior for key, prior in problem.priors.items() if key != name}
    return with_problem(model, replace(problem, given_spectrum=spectrum, priors=priors))


class _Observed(NamedTuple):
    """What a problem holds for its observed cells, over all sites."""

    fixed: Array  # (cell, column)
    offset: Array
    weights: Array  # divided by their mean, since the nugget takes up any common factor

    @classmethod
    def of(cls, problem: Problem) -> "_Observed":
        count = len(problem.design.terms)
        fixed = np.hstack([site.regressors[:count, site.observed] for site in problem.sites])
        offset = np.concatenate([site.offset[site.observed] for site in problem.sites])
        weights = np.concatenate([site.weights_or_ones[site.observed] for site in problem.sites])
        return cls(fixed.T, offset, weights / weights.mean())


def _spans(columns: Array, others: Array) -> bool:
    """Whether each column of `others` is a linear combination of `columns`."""
    lengths = np.linalg.norm(columns, axis=0)
    rest = others - columns / lengths @ np.linalg.lstsq(columns / lengths, others)[0]
    return bool((np.linalg.norm(rest, axis=0) <= 1e-6 * np.linalg.norm(others, axis=0)).all())


def _same_relationship(first: Grouping, second: Grouping) -> bool:
    """Whether two group terms have the same relationship among the levels with a response.

    A constant factor between them does not count, because the term's sd takes it up.
    """
    if first.kinship is None or second.kinship is None:
        return first.kinship is second.kinship
    roots = [kinship.root[kinship.observed] for kinship in (first.kinship, second.kinship)]
    one, other = (root @ root.T / np.mean(np.sum(root**2, axis=1)) for root in roots)
    return one.shape == other.shape and np.allclose(one, other, atol=1e-6)


def _require_nested(null: Problem, larger: Problem, is_reml: bool) -> None:
    small = _Observed.of(null)
    large = _Observed.of(larger)
    if not np.allclose(small.weights, large.weights):
        raise InputError(
            "The two fits have different weights, so neither is nested in the other. Give both the "
            "same weights, or compare their AIC."
        )
    for term in null.design.groups.keys() & larger.design.groups.keys():
        if not _same_relationship(null.design.groups[term], larger.design.groups[term]):
            raise InputError(
                f"The two fits do not have the same relationship for {term.name}, so neither is "
                "nested in the other. Give both the same, or compare their AIC."
            )
    # A restricted likelihood changes even with the units of a covariate.
    is_same = small.fixed.shape == large.fixed.shape and np.allclose(small.fixed, large.fixed)
    if is_reml and not (is_same and np.allclose(small.offset, large.offset)):
        raise InputError(
            'REML likelihoods with different fixed terms cannot be compared. Use method="ml".'
        )
    if not _spans(large.fixed, np.column_stack([small.fixed, small.offset - large.offset])):
        raise InputError(
            "The null fit has a fixed term or an offset that the other lacks. Pass the larger fit "
            "first, and nest the null in it."
        )


def lr_test(fit: Fit, null: Any) -> pd.DataFrame:
    """Test a fit against `null`: a smaller fit nested in it, or a hypothesis on its spectrum."""
    name = null
    if isinstance(null, Fit):
        name = f"{null.model.formula}, {null.model.spectrum!r}"
    elif isinstance(null, str) and null not in _OF_THE_SPECTRUM:
        raise InputError(
            f'To test {null}, pass a fit without it; for a fixed term, make both by method="ml" or '
            'use wald_test. A hypothesis here is "separable", "symmetric" or a list of lags.'
        )
    else:
        _, part = first_cepstral(fit.model.spectrum)
        smaller = restricted(part, null)
        acf = getattr(fit._criterion, "kind", "unbiased")
        null = estimate(_with_factor(fit.model, smaller), fit.method, acf=acf)
    if null.method != fit.method or not describe(fit.model).same_response(describe(null.model)):
        raise InputError(
            "A likelihood-ratio test needs two fits of the same data by the same method."
        )
    _require_nested(problem_of(null.model), problem_of(fit.model), fit.method == "reml")
    df = fit.n_parameters - null.n_parameters
    statistic = 2 * (fit.loglik - null.loglik)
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


class _Candidate(NamedTuple):
    """The AIC or BIC of a set of coefficients, and the point at which its likelihood is highest."""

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
    objective = criterion_for(model, method, acf)
    problem = problem_of(model)
    name, part = first_cepstral(model.spectrum)
    fixed = len(problem.design.terms)
    count = problem.count
    if method == "reml":  # its data are the residuals, which have no fixed terms
        fixed, count = 0, count - fixed
    penalty = 2.0 if criterion == "aic" else np.log(count)
    places = objective.free.positions[name].reshape(-1, len(part.lags))

    def score(kept: frozenset[int], start: Array) -> _Candidate:
        moving = np.ones(len(start), bool)
        moving[places[:, [k for k in range(len(part.lags)) if k not in kept]]] = False
        mode = objective.maximise(np.where(moving, start, 0.0), moving)
        return _Candidate(penalty * (moving.sum() + fixed) - 2 * mode.value, mode.point)

    everything = frozenset(range(len(part.lags)))
    forward = direction == "forward"
    kept = frozenset([0]) if forward else everything
    with blas_threads(), Bar("Selecting") as bar:
        best, point = score(kept, objective.start())
        steps = [{"step": "start", "coefficients": len(kept), criterion: best}]
        while candidates := sorted(everything - kept if forward else kept - {0}):
            trials = {k: score(kept ^ {k}, point) for k in candidates}
            choice = min(trials, key=lambda k: trials[k].score)
            if trials[choice].score >= best:
                break
            kept = kept ^ {choice}
            (best, point) = trials[choice]
            label = part._parameters["theta"].labels[choice]
            step = f"{'add' if forward else 'drop'} {label}"
            steps.append({"step": step, "coefficients": len(kept), criterion: best})
            bar.set(len(steps), len(everything))
    chosen = Cepstral(lags=part.lags[sorted(kept)], symmetric=part.symmetric)
    return Selection(estimate(_with_factor(model, chosen), method, acf=acf), pd.DataFrame(steps))
