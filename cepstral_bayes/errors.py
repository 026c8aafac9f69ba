"""The errors and warnings that the package raises on purpose."""

import os
import warnings
from numbers import Integral

__all__ = ["ApproximationWarning", "ConvergenceWarning", "DataWarning", "InputError"]


class InputError(ValueError):
    """The data or the request cannot be used. The message names the cause and the remedy."""


class CannotHelpError(Exception):
    """Says why a model is left to `pm.sample`. It never reaches a user."""


class WorkerDiedError(RuntimeError):
    """A process that ran a chain or a fit ended without an answer."""


class DataWarning(UserWarning):
    """Some of the data were set aside or read in a way worth knowing about."""


class ConvergenceWarning(UserWarning):
    """A sampler, an optimiser or an iterative solve did not converge."""


class ApproximationWarning(UserWarning):
    """An approximation's measured error is large enough to matter, or work was thinned."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    warnings.warn(message, category, skip_file_prefixes=(os.path.dirname(__file__),))


def warn_of_no_effect(argument: str, reason: str) -> None:
    """Warn that an argument is ignored. Use this only if the result is still what was asked for."""
    warn(f"{argument} has no effect: {reason}. Leave it out.", UserWarning)


def require_count(name: str, value: object, least: int, most: int = 10_000_000) -> None:
    """Refuse a value that is not a whole number from `least` to `most`."""
    if isinstance(value, Integral) and int(value) > most:
        raise InputError(f"{name} is {int(value):,}, and the limit is {most:,}. Ask for fewer.")
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number from {least}; got {value!r}.")
