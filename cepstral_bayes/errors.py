"""The errors and warnings that the package raises on purpose."""


class InputError(ValueError):
    """The data or the request cannot be used. The message names the cause and the mend."""


class DataWarning(UserWarning):
    """Some of the data were set aside or read in a way worth knowing about."""


class ConvergenceWarning(UserWarning):
    """A sampler, an optimiser or an iterative solve did not converge."""


class ApproximationWarning(UserWarning):
    """An approximation's measured error is large enough to matter, or work was thinned."""
