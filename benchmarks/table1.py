"""Table 1 of McElroy and Holan (2014) again: 200 maximum likelihood fits at each of four sizes."""

from functools import partial

import numpy as np
from common import STRAW_BETA, STRAW_THETA, machine, print_table, remembered, simulate
from scipy import stats

import cepstral_bayes as cb

SHAPES = [(15, 15), (20, 20), (20, 25), (25, 25)]
REPLICATES = 200
# The published mean and SD at each size, by (row, col) lag.
PUBLISHED = {
    "theta[2,-2]": [-0.019, 0.084, 0.000, 0.056, -0.001, 0.049, -0.002, 0.041],
    "theta[1,-2]": [-0.037, 0.079, -0.029, 0.057, -0.033, 0.048, -0.039, 0.044],
    "theta[2,-1]": [0.123, 0.081, 0.127, 0.059, 0.133, 0.044, 0.129, 0.045],
    "theta[1,-1]": [0.054, 0.080, 0.057, 0.059, 0.058, 0.047, 0.063, 0.049],
    "theta[2,0]": [0.266, 0.078, 0.265, 0.056, 0.269, 0.052, 0.259, 0.043],
    "theta[1,0]": [0.367, 0.074, 0.370, 0.057, 0.377, 0.047, 0.379, 0.038],
    "theta[2,1]": [-0.006, 0.079, -0.001, 0.060, -0.005, 0.050, -0.001, 0.044],
    "theta[1,1]": [-0.028, 0.077, -0.023, 0.059, -0.022, 0.049, -0.020, 0.045],
    "theta[2,2]": [-0.023, 0.082, -0.012, 0.052, -0.009, 0.047, -0.009, 0.046],
    "theta[1,2]": [-0.090, 0.079, -0.064, 0.049, -0.053, 0.053, -0.061, 0.040],
    "theta[0,2]": [-0.035, 0.085, -0.022, 0.054, -0.021, 0.048, -0.021, 0.044],
    "theta[0,1]": [0.129, 0.072, 0.134, 0.053, 0.138, 0.047, 0.137, 0.042],
    "theta[0,0]": [-0.968, 0.096, -0.922, 0.080, -0.902, 0.064, -0.902, 0.060],
    "beta[Intercept]": [7.632, 0.275, 7.651, 0.200, 7.627, 0.167, 7.645, 0.173],
    "beta[row]": [-0.035, 0.020, -0.034, 0.011, -0.034, 0.011, -0.034, 0.008],
    "beta[col]": [-0.056, 0.024, -0.060, 0.013, -0.059, 0.009, -0.060, 0.009],
}
LABELS = [f"theta[{i},{j}]" for i, j in STRAW_THETA] + list(PUBLISHED)[-3:]


def estimates(shape: tuple[int, int]) -> list[np.ndarray]:
    rng, found = np.random.default_rng(shape), []
    for _ in range(REPLICATES):
        data = simulate(cb.Cepstral(2, STRAW_THETA), shape, rng, STRAW_BETA)
        fit = cb.classical.estimate(cb.FieldModel("value ~ row + col", data, cb.Cepstral(2)))
        found.append(np.r_[fit.theta, fit.beta, fit.converged])
    return found


def main() -> None:
    print(machine())
    rows = {label: {"": label} for label in PUBLISHED}
    for k, shape in enumerate(SHAPES):
        found = np.array(remembered(f"table 1 {shape}", partial(estimates, shape)))
        for label, values in zip(LABELS, found.T, strict=False):
            mean, sd = PUBLISHED[label][2 * k : 2 * k + 2]
            ours = values.mean(), values.std(ddof=1)
            # Both runs have Monte Carlo error, and the published figures are rounded.
            variance = (sd**2 + ours[1] ** 2) / REPLICATES
            distance = np.subtract(ours, (mean, sd)) / np.sqrt(
                np.array([variance, variance / 2]) + 0.001**2 / 12
            )
            marks = ["†" * int(abs(z) > 3) for z in distance]
            rows[label][f"{shape[0]} x {shape[1]}"] = (
                f"{ours[0]:.3f}{marks[0]} ({ours[1]:.3f}{marks[1]})"
            )
            rows[label][f"paper{' ' * k}"] = f"{mean:.3f} ({sd:.3f})"
            if any(marks):
                print(
                    f"{shape} {label}: mean and SD are {distance.round(1)} Monte Carlo errors away"
                )
        p_values = stats.shapiro(found[:, :13], axis=0).pvalue
        print(
            f"{shape}: {int(found[:, -1].sum())} converged; Shapiro-Wilk mean p "
            f"{p_values.mean():.2f}, {(p_values < 0.05).sum()} of 13 below 0.05"
        )
    print_table(list(rows.values()))


if __name__ == "__main__":
    main()
