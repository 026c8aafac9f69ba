"""The variance that is left of a response when its group effects are fitted too."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from ..arrays import Array

# The residuals keep at least this many degrees of freedom, and at least a tenth of the cells.
_LEAST_SPARE_CELLS = 5
_TOLERANCE = 1e-10
_EXACT = 1e-14  # a residual with less than this share of the squares is the solver's error


def variance_within_groups(
    response: Array, fixed: Array, groups: Sequence[sparse.csr_array], weights: Array | None
) -> float:
    """The residual mean square, sum(w r²) / (cells - coefficients), with groups fitted as fixed.

    The residuals r are those of least squares, and the weights w are scaled to average 1. `fixed`
    and each of the `groups` have the shape (coefficients, cells). The groups with the fewest levels
    are taken first, while enough cells remain to estimate a variance.

    Returns infinity if no group can be fitted, or if the groups fit exactly, since the residuals
    then say nothing of the field.
    """
    if not groups:
        return np.inf
    cells = len(response)
    most = cells - max(_LEAST_SPARE_CELLS, cells // 10)
    used = [group[np.flatnonzero(abs(group).sum(axis=1))] for group in groups]
    # Each group has all of its levels, and so repeats the constant: it adds one coefficient fewer.
    blocks = [sparse.csr_array(fixed - fixed.mean(axis=1, keepdims=True)), np.ones((1, cells))]
    count = len(fixed)
    for group in sorted(used, key=lambda group: group.shape[0]):
        if count + group.shape[0] - 1 <= most:
            blocks.append(group)
            count += group.shape[0] - 1
    if len(blocks) == 2:
        return np.inf
    roots = np.ones(cells) if weights is None else np.sqrt(weights / weights.mean())
    design = sparse.vstack(blocks, format="csr") * roots
    sizes = np.sqrt((design * design).sum(axis=1))
    design = (design / np.where(sizes > 0, sizes, 1.0)[:, None]).T.tocsr()
    target = roots * (response - response.mean())
    solution = lsmr(design, target, atol=_TOLERANCE, btol=_TOLERANCE, maxiter=10 * count + 10)[0]
    squares = float(np.sum((target - design @ solution) ** 2))
    if squares <= _EXACT * (target @ target):
        return np.inf
    return squares / (cells - count)
