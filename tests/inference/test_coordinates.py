"""The samplers' changes of variables: exact, and enough for posteriors that are hard."""

from functools import partial

import numpy as np
import pytest
import reference as ref

import cepstral_bayes as cb
from cepstral_bayes.inference.density import TargetDensity, at_point, closed_form
from cepstral_bayes.inference.product_cepstrum import ProductCoordinates
from cepstral_bayes.inference.results import diagnose
from cepstral_bayes.model import method_of
from cepstral_bayes.sampling.transport import TransportMap

QUICK = {"chains": 2, "random_seed": 1, "compute_convergence_checks": False}
SHRUNKEN = cb.AR1() * cb.Cepstral(1, prior_scale="learned") + cb.Nugget()


def log_jacobian(function, point):
    return np.linalg.slogdet([ref.slope(function, point, e) for e in np.eye(len(point))])[1]


def test_the_variance_share_keeps_the_density_and_its_gradient(rng):
    method = method_of(cb.FieldModel("value ~ 1", rng.normal(size=(6, 7)), SHRUNKEN))
    target = method.density()
    share = target.variance_share(target.start())
    point = target.start() + 0.3 * rng.normal(size=target.size)
    unshared = TransportMap.affine(np.zeros(target.size), np.eye(target.size), share)
    function = partial(unshared.density, target.function)
    shared = share.forward(point)
    transformed = function(shared)
    np.testing.assert_allclose(transformed.point, point, atol=1e-12)
    values = target.reported(transformed.at_point)
    assert np.exp(shared[share.places[0]]) == pytest.approx(
        np.exp(values["theta"][0]) + values["sigma"] ** 2
    )
    slopes = [ref.slope(lambda x: function(x).value, shared, e) for e in np.eye(len(point))]
    np.testing.assert_allclose(transformed.gradient, slopes, atol=1e-5)
    volumes = [log_jacobian(share.forward, at) for at in (point, target.start())]
    assert volumes[0] == pytest.approx(volumes[1], abs=1e-6)


@pytest.mark.parametrize("anchored", [False, True])
def test_a_large_grids_coordinates_keep_the_posterior(anchored, rng, monkeypatch):
    method = method_of(cb.FieldModel("value ~ 1", rng.normal(size=(6, 7)), SHRUNKEN))
    plain = method.density()
    anchor = plain.start() if anchored else None
    monkeypatch.setattr("cepstral_bayes.inference.product_cepstrum._FEWEST_CELLS", 0)
    likelihood = at_point(method.target, closed_form(method.target, method.likelihoods))
    mapped = TargetDensity(method.target, likelihood, ProductCoordinates.of(method.target, anchor))

    def values(point):
        return mapped.unpack(mapped.record(mapped.function(point), rng))

    point = mapped.start() + 0.2 * rng.normal(size=mapped.size)
    np.testing.assert_allclose(mapped.point_of(values(point)), point, atol=1e-9)
    stretch = log_jacobian(lambda x: plain.point_of(values(x)), point)
    expected = plain.function(plain.point_of(values(point))).value + stretch
    assert mapped.function(point).value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("shape", "rho"), [((110, 110), (0.5, 0.3)), ((9, 12), (0.0, 0.0))])
@pytest.mark.slow
def test_a_shrunken_factor_mixes_where_there_is_nothing_for_it_to_find(shape, rho, rng):
    field = ref.simulate(ref.density({(0, 0): 0.0}, rho), shape, rng)
    found = diagnose(cb.FieldModel("value ~ 1", field, SHRUNKEN).sample(300, **QUICK))
    assert found.r_hat < 1.05 and found.ess_bulk > 100
