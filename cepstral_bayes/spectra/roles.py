"""What a variable is for, where it is no parameter that a person would read."""

from enum import Enum

import pymc as pm

from ..ops.base import Tensor


class Role(Enum):
    # White noise and unknown cells. Their density is the model, and no prior to be questioned.
    NOISE = "noise"
    # Holds a prior, but is read through another variable, as `beta_centred` is through `beta`.
    STAND_IN = "stand-in"


def with_role(variable: Tensor, role: Role) -> Tensor:
    """Mark a variable. The mark survives the copies that `pm.do` and `pm.observe` make."""
    variable.tag.cepstral_bayes_role = role
    return variable


def roles_in(model: pm.Model) -> dict[str, Role]:
    return {
        name: variable.tag.cepstral_bayes_role
        for name, variable in model.named_vars.items()
        if hasattr(variable.tag, "cepstral_bayes_role")
    }
