"""Which field of a user's PyMC model is meant."""

import pymc as pm

from ...distributions.latent import latent_fields
from ...errors import InputError
from ..fitted import FittedField
from .of_latent_pymc import Choice, LatentSpectrum, OwnLatentField, latent_choices
from .of_pymc import PymcField, observed_fields


def own_field(model: pm.Model, var_name: str | None, with_cells: bool = True) -> FittedField:
    """`var_name` names an observed variable or a latent field. Gaussian fields come first."""
    gaussian = observed_fields(model)
    latent = [choice for choice in latent_choices(model) if choice.observed not in gaussian]
    if not (gaussian or latent or with_cells):
        latent = [Choice(model[field.name], field, field.name) for field in latent_fields(model)]
    if not (gaussian or latent):
        raise InputError(_why_none(model))
    chosen = [variable for variable in gaussian if var_name in (None, variable.name)]
    if len(chosen) == 1:
        return PymcField(model, chosen[0])
    if not chosen:
        named = [c for c in latent if var_name in (None, c.name, c.observed.name, c.latent.name)]
        # Of two fields behind one variable, the first is integrated out unless the other is named.
        if len({choice.observed for choice in named}) == 1:
            return (OwnLatentField if with_cells else LatentSpectrum)(model, named[0])
    names = dict.fromkeys(field.name for field in (*gaussian, *latent))
    raise InputError(f"Choose one of the observed fields {list(names)} with var_name=.")


def _why_none(model: pm.Model) -> str:
    if fields := latent_fields(model):
        return (
            f"No observed variable depends directly on the LatentField {fields[0].name}. Let the "
            "likelihood's parameters depend on it, and not a potential or another random variable."
        )
    return (
        "This PyMC model has no observed GaussianField and no LatentField, whose covariance this "
        "works from. If the model is a FieldModel's `pymc`, pass the FieldModel."
    )
