"""What a posterior's density works out at a point, beside its value and gradient."""

from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..log_density import Evaluation


@dataclass
class PosteriorEvaluation(Evaluation):
    """A log-posterior at one point. A member that the method does not need is None."""

    log_likelihood: Array
    reported: Any = None  # the posterior's variables that follow from the point alone, end to end
    # Where k coefficients are integrated out, a draw needs log |Σ| and the Gram matrix
    # (1 + k, 1 + k). A surrogate's own evaluation has neither, and its weights compute them.
    log_det: Any = None
    gram: Any = None
    solves: Any = None  # each site's precision times its fields, end to end
    # A surrogate's variances: all of them, and those of the field's bands. See docs/sampler.md.
    v: Any = None
    f: Any = None
