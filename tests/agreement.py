"""Whether two posteriors are the same, within their Monte Carlo errors."""

import arviz as az
import numpy as np


def assert_agree(first, second, names):
    """Means, sds and the share below the other's 2.5% and 97.5% points, within 4 errors."""
    one, two = (az.summary(i, names, round_to="none") for i in (first, second))
    for name in ("mean", "sd"):
        error = np.hypot(one[f"mcse_{name}"], two[f"mcse_{name}"])
        assert (abs(one[name] - two[name]) < 4 * error).all(), name
    error = np.sqrt(0.025 * 0.975 * (1 / one["ess_tail"] + 1 / two["ess_tail"]))
    ours, theirs = (
        np.hstack(
            [i.posterior[n].values.reshape(i.sample_stats["diverging"].size, -1) for n in names]
        )
        for i in (first, second)
    )
    for level in (0.025, 0.975):
        assert (abs((ours < np.quantile(theirs, level, axis=0)).mean(0) - level) < 4 * error).all()
