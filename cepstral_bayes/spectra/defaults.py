"""The default spectrum, and what a spectrum needs before it can be fitted."""

from collections.abc import Collection

import numpy as np

from ..errors import InputError
from ..ops import lags
from .base import Composite, Spectrum
from .cepstral import Cepstral
from .components import AR1, Nugget
from .priors import Prior

_COUNT_SCALE = 0.1
# Zeros and ones cannot tell a large variance from a huge one, so the prior has to.
_PRESENCE_LEVEL_SD = 1.0


def default_spectrum(
    shape: tuple[int, int], family: str = "gaussian", observed: float = np.inf
) -> Spectrum:
    """AR1 x AR1, corrected by a shrunken cepstral factor, plus noise."""
    has_nugget = family in ("gaussian", "student_t")
    p, q = (min(3 if has_nugget else 1, (n - 1) // 2) for n in shape)
    while len(lags((p, q))) >= observed and max(p, q):
        p, q = (min(order, max(p, q) - 1) for order in (p, q))
    if has_nugget:
        return AR1() * Cepstral((p, q), prior_scale="learned") + Nugget()
    if family in ("bernoulli", "ordinal"):
        return AR1() * Cepstral((p, q), _presence_prior(lags((p, q))))
    return AR1() * Cepstral((p, q), prior_scale=_COUNT_SCALE)


def with_nugget(spectrum: Spectrum) -> Spectrum:
    """Prepare a spectrum for Student's t, which needs a field and a nugget.

    A nugget is added if there is none, and each nugget gets the default prior that suits a latent
    field.
    """
    if len(spectrum._noise_terms) == len(spectrum._terms):
        raise InputError(
            f'family="student_t" gives the nugget heavy tails, and needs a field beside it: '
            f"{spectrum!r} has none. Use AR1() + Nugget(), or the default spectrum."
        )
    if not spectrum._noise_terms:
        spectrum = spectrum + Nugget()
    swaps = {}
    for part in spectrum._components:
        if isinstance(part, Nugget):
            swaps[id(part)] = nugget = part._changed({})
            nugget._beside_latent_field = True
    return spectrum._replaced(swaps)


def _presence_prior(cepstral_lags: np.ndarray) -> Prior:
    """Return the default prior of theta for Bernoulli and ordinal responses."""
    sds = np.r_[_PRESENCE_LEVEL_SD, _COUNT_SCALE / np.hypot(*cepstral_lags[1:].T)]
    return Prior("Normal", mu=0.0, sigma=sds)


def with_scalable_priors(spectrum: Spectrum, names: Collection[str]) -> Spectrum:
    """Make the default prior for presence data depend on `prior_scale`, so that it can be set.

    That default is a fixed `Prior`, which ignores `prior_scale`. It is replaced in each cepstral
    factor whose `prior_scale` is among `names`.
    """
    swaps = {}
    for name, (part, _) in spectrum._named_like(Cepstral, "prior_scale").items():
        if name not in names:
            continue
        theta = part._parameters["theta"].value
        if isinstance(theta, Prior) and theta == _presence_prior(part.lags):
            swaps[id(part)] = scalable = part._changed({"theta": None})
            scalable._level_sd = _PRESENCE_LEVEL_SD
    return spectrum._replaced(swaps) if swaps else spectrum


def idle_scales(spectrum: Spectrum) -> list[str]:
    """The names of the prior scales that no coefficient's prior depends on."""
    return [
        name
        for name, owned in spectrum._named_like(Cepstral, "prior_scale").items()
        if not owned.component._uses_scale
    ]


def shrunk_parameters(spectrum: Spectrum) -> list[str]:
    """The names of each learned prior scale, and of the coefficients that it shrinks."""
    cepstral = spectrum._named_like(Cepstral, "prior_scale").values()
    learning = [scale.component for scale in cepstral if scale.parameter.free]
    return [name for name, owned in spectrum._named().items() if owned.component in learning]


def with_scale(spectrum: Spectrum) -> Spectrum:
    """The spectrum with a free variance, `Cepstral(0)`, in each summand that has no scale."""
    require_spectrum(spectrum)
    scaled = [any(factor._carries_scale for factor in term) for term in spectrum._terms]
    if all(scaled):
        return spectrum
    pairs = zip(spectrum._terms, scaled, strict=True)
    return Composite(tuple(term if has else (*term, Cepstral(0)) for term, has in pairs))


def takes_scale_from_data(spectrum: Spectrum) -> bool:
    """Whether a parameter in the data's units is left to its default prior."""
    in_units = spectrum._named_like(Cepstral, "theta") | spectrum._named_like(Nugget, "sigma")
    return any(owned.parameter.value is None for owned in in_units.values())


def require_spectrum(spectrum: object) -> None:
    if not isinstance(spectrum, Spectrum):
        raise InputError(
            f"Expected a spectrum such as cb.Cepstral(2) or cb.AR1(); got {spectrum!r}."
        )
