"""What a posterior's density works out at a point, beside its value and gradient."""

from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..log_density import Evaluation


@dataclass
class PosteriorEvaluation(Evaluation):
    """Whatever a method has no need of is None."""

    log_likelihood: Array
    reported: Any = None  # the posterior's variables that follow from the point alone, end to end
    # With the coefficients integrated out, what is needed to draw them.
    log_det: Any = None
    gram: Any = None
    solves: Any = None  # each site's precision times its fields, end to end
    # A surrogate's variances: all of them, and those of the field's bands. See docs/sampler.md.
    v: Any = None
    f: Any = None
