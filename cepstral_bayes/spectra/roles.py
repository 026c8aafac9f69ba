"""What a variable is for, so that nothing need be read from its name."""

from enum import Enum, StrEnum

import numpy as np
import pymc as pm
import xarray as xr

from ..ops.base import Tensor


class Kind(StrEnum):
    """The kind of a parameter. The consistency theorem gives each kind its own rate or limit."""

    SCALE = "scale"  # a cepstral coefficient at lag (0, 0)
    SPECTRUM = "spectrum"
    REGRESSION = "regression"


def kinds_in(results: xr.Dataset) -> np.ndarray:
    """Return the `Kind` of each parameter in the results of a consistency study."""
    if "kind" in results.coords:
        return results["kind"].values
    # Older files do not record the kinds. In them, a regression coefficient has a missing limit.
    is_scale = results["parameter"].str.endswith("[0,0]")
    kinds = [Kind.REGRESSION, Kind.SCALE]
    return np.select([results["limit"].isnull(), is_scale], kinds, Kind.SPECTRUM)


class Role(Enum):
    """The purpose of a variable that is not a parameter for a person to read."""

    # White noise and unknown cells. Their density is part of the model, and is not a prior that
    # a check should question.
    NOISE = "noise"
    # A variable that has a prior but is read through another, as `beta_centred` is through `beta`.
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
