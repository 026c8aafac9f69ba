"""The package's own density of a hand-written model, for tests that compare it with PyMC's."""

from cepstral_bayes.inference.methods.as_written import AsWrittenMethod
from cepstral_bayes.inference.targets.hand_written import HandWrittenTarget


def as_written(model):
    """With every free variable in the point, and none integrated out."""
    return AsWrittenMethod(HandWrittenTarget(model, integrate=False)).density()
