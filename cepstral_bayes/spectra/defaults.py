"""The default spectrum, and what a spectrum needs before it can be fitted."""

from ..errors import InputError
from .base import Composite, Spectrum
from .cepstral import Cepstral
from .components import AR1, Nugget


def default_spectrum(shape: tuple[int, int], gaussian: bool = True) -> Spectrum:
    """AR1 x AR1, corrected by a shrunken cepstral factor, plus noise."""
    order = 3 if gaussian else 1
    p, q = (min(order, (n - 1) // 2) for n in shape)
    signal = AR1() * Cepstral((p, q), prior_scale="learned" if gaussian else 0.1)
    return signal + Nugget() if gaussian else signal


def with_scale(spectrum: Spectrum) -> Spectrum:
    """The spectrum with a free variance, `Cepstral(0)`, in each summand that has no scale."""
    require_spectrum(spectrum)
    scaled = [any(factor.carries_scale for factor in term) for term in spectrum.terms]
    if all(scaled):
        return spectrum
    pairs = zip(spectrum.terms, scaled, strict=True)
    return Composite(tuple(term if has else (*term, Cepstral(0)) for term, has in pairs))


def require_spectrum(spectrum: object) -> None:
    if not isinstance(spectrum, Spectrum):
        raise InputError(
            f"Expected a spectrum such as cb.Cepstral(2) or cb.AR1(); got {spectrum!r}."
        )
