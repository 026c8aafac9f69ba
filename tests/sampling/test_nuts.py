"""The sampler on densities whose moments and tails are known."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import pytest
from arviz_stats.base import array_stats
from scipy import stats

from cepstral_bayes.log_density import Evaluation
from cepstral_bayes.ops.tape.function import Differentiated
from cepstral_bayes.progress import Bar
from cepstral_bayes.sampling import corrected
from cepstral_bayes.sampling.chains import Chains, SamplerSettings
from cepstral_bayes.sampling.corrected import Sampler, WeightedPoint, holding_time, thinned
from cepstral_bayes.sampling.transport import TransportMap


@dataclass
class AtPoint(Evaluation):
    x: np.ndarray


def run(log_q, size, log_weight=lambda _: 0.0, draws=4000, **options):
    """Each record is the point, then any normals."""
    x = pt.tensor("x", shape=(size,))
    function = Differentiated(x, log_q(x), AtPoint, x=x)

    def weigh(evaluation):
        return WeightedPoint(
            log_weight(evaluation.x), lambda normals, _: np.r_[evaluation.x, normals]
        )

    coordinates = TransportMap.affine(np.zeros(size), np.eye(size))
    sampler = Sampler(function, coordinates, weigh, **options)
    return sampler.run(SamplerSettings(draws, 100, 2, 1), np.random.default_rng(1), Bar("", False))


def assert_follows(draws, distribution):
    for level in (0.025, 0.25, 0.5, 0.75, 0.975):
        below = (draws < distribution.ppf(level)).astype(float)
        ess = array_stats.ess(below, chain_axis=0, draw_axis=1, method="mean")
        assert ess > 200
        assert abs(below.mean() - level) < 4 * np.sqrt(level * (1 - level) / ess), level


def test_skewed_heavy_and_narrow_margins():
    def log_q(x):
        return 2 * x[0] - pt.exp(x[0]) - 3 * pt.log1p(x[1] ** 2 / 5) - (x[2] / 0.3) ** 2 / 2

    chains = run(log_q, 3)
    for i, distribution in enumerate([stats.loggamma(2), stats.t(5), stats.norm(0, 0.3)]):
        assert_follows(chains.records[..., i], distribution)


@pytest.mark.slow
def test_halved_steps_reach_the_neck_of_a_funnel():
    def log_q(x):
        return -(x[0] ** 2) / 2 - pt.sum(x[1:] ** 2) * pt.exp(-2 * x[0]) / 2 - 2 * x[0]

    chains = run(log_q, 3, draws=15_000)
    assert_follows(chains.records[..., 0], stats.norm())
    assert chains.statistics["diverging"].mean() < 0.001


@pytest.mark.parametrize("transitions", [1, 3])
def test_exact_values_undo_a_shifted_density_with_a_false_mode(transitions):
    def log_q(x):
        return pt.logaddexp(-((x[0] - 0.5) ** 2) / 3, -((x[0] - 5) ** 2) / 2)

    def log_weight(x):
        return -(x[0] ** 2) / 2 - np.logaddexp(-((x[0] - 0.5) ** 2) / 3, -((x[0] - 5) ** 2) / 2)

    chains = run(log_q, 1, log_weight, normals=1, transitions=transitions)
    x, normals = chains.records[..., 0], chains.records[..., 1]
    assert_follows(x, stats.norm())
    assert_follows(normals, stats.norm())
    np.testing.assert_allclose(chains.statistics["lp"], -(x**2) / 2, atol=1e-9)
    assert 0.3 < chains.statistics["accepted"].mean() < 0.9
    lagged = np.corrcoef(normals[0, 1:], normals[0, :-1])[0, 1]
    assert lagged == pytest.approx(corrected._ANTITHESIS, abs=0.06)


def test_a_point_with_no_exact_value_is_never_entered():
    chains = run(lambda x: -(x[0] ** 2) / 2, 1, lambda x: np.nan if x[0] > 1 else 0.0)
    assert_follows(chains.records[..., 0], stats.truncnorm(-np.inf, 1))


def test_a_chain_goes_on_from_its_last_draw_in_other_coordinates():
    first = run(lambda x: -(x @ x) / 2, 2, draws=50)
    x = pt.tensor("x", shape=(2,))
    function = Differentiated(x, -(x @ x) / 2, AtPoint, x=x)

    def only_the_last_draws(evaluation):
        distance = np.abs(first.points[:, -1] - evaluation.x).max(axis=1).min()
        return WeightedPoint(0.0 if distance < 1e-12 else -np.inf, lambda *_: evaluation.x)

    coordinates = TransportMap.affine(np.ones(2), np.array([[2.0, 0.5], [0.0, 0.7]]))
    sampler = Sampler(function, coordinates, only_the_last_draws)
    more = sampler.run(SamplerSettings(5, 0, 2, 1), np.random.default_rng(2), Bar("", False), first)
    np.testing.assert_allclose(more.points, np.repeat(first.points[:, -1:], 5, axis=1))
    assert first.followed_by(more).statistics["lp"].shape == (2, 55)


def test_thinning_keeps_account_of_all_the_work_and_every_divergence():
    chains = run(lambda x: -(x @ x) / 2, 1, draws=10)
    chains.statistics["diverging"][0, 5] = True
    kept = thinned(chains, 4)
    np.testing.assert_array_equal(kept.records, chains.records[:, [1, 4, 6, 9]])
    assert kept.statistics["diverging"][0].tolist() == [False, False, True, False]
    assert kept.statistics["n_steps"].sum() == chains.statistics["n_steps"].sum()


def test_the_holding_time():
    def chains(points):
        return Chains(np.zeros(0), points=np.array(points)[..., None])

    assert holding_time(chains([[1.0, 2, 3, 4]])) == 1
    assert holding_time(chains([[1.0, 1, 1, 2], [2, 3, 3, 4]])) == (9 + 1 + 1 + 4 + 1) / 8
