import os
import signal
import threading
import time

import numpy as np
import pytest
import reference as ref

from cepstral_bayes.log_density import Evaluation
from cepstral_bayes.progress import Bar
from cepstral_bayes.sampling import parallel
from cepstral_bayes.sampling.transport import fit_transport_map
from cepstral_bayes.sampling.variance_share import VarianceShare


@pytest.mark.parametrize("shared", [False, True])
def test_the_transport_map_is_an_exact_change_of_variables(rng, shared):
    def funnel(x):
        value = -(x[2] ** 2) / 2 - np.sum((x[:2] - x[2] ** 2) ** 2) / 2 * np.exp(-x[2]) - x[2]
        offsets = (x[:2] - x[2] ** 2) * np.exp(-x[2])
        by_hub = -x[2] - 1 + np.sum(offsets * (2 * x[2] + (x[:2] - x[2] ** 2) / 2))
        return Evaluation(value, np.r_[-offsets, by_hub])

    hub = rng.standard_normal(500)
    points = np.column_stack(
        [hub[:, None] ** 2 + np.exp(hub[:, None] / 2) * rng.standard_normal((500, 2)), hub]
    )
    share = VarianceShare(np.array([[0], [1]]), np.array([[0.1], [-0.2]]), np.array([[1.0], [0.7]]))
    transport = fit_transport_map(
        points,
        np.array([funnel(x).gradient for x in points]),
        [np.arange(3)],
        np.array([1, 2]),
        share if shared else VarianceShare.none(),
    )
    constants = []
    for z in rng.standard_normal((3, 3)):
        mapped = transport.density(funnel, z)
        np.testing.assert_allclose(transport.inverse(mapped.point), z, atol=1e-9)
        jacobian = [
            ref.slope(lambda z: transport.density(funnel, z).point, z, e) for e in np.eye(3)
        ]
        constants.append(mapped.value - funnel(mapped.point).value - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(constants) < 1e-7
    np.testing.assert_allclose(
        mapped.gradient,
        [ref.slope(lambda z: transport.density(funnel, z).value, z, e) for e in np.eye(3)],
        atol=1e-6,
    )


def until_stopped(progress):
    """A chain whose draws are more than a pipe holds."""
    while not progress(1):
        time.sleep(0.01)
    return np.zeros(10**6)


@pytest.fixture
def threads(monkeypatch):
    """Chains as on macOS and Windows. A deadlock fails the test, rather than hanging it."""
    monkeypatch.setattr(parallel, "can_fork", lambda: False)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGALRM, lambda *_: pytest.fail("deadlock"))
    signal.alarm(20)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit])
def test_a_thread_that_raises_stops_the_others(threads, error):
    def chain(number, progress):
        if number:
            raise error
        return until_stopped(progress)

    with pytest.raises(error):
        parallel.run_chains(chain, 2, 2, 1, Bar("", False))


def test_a_second_ctrl_c_stops_threads(threads):
    def chain(number, progress):
        draws = until_stopped(progress)
        if number:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.5)
        return draws

    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        parallel.run_chains(chain, 2, 2, 1, Bar("", False))
