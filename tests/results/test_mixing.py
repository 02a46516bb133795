import arviz as az
import numpy as np
import pytest
from scipy import signal

from bayesfrail.results.mixing import r_hat_and_ess


@pytest.mark.parametrize("shape", [(4, 1000), (3, 101), (2, 12), (2, 5)])
def test_r_hat_and_ess_are_those_of_arviz(shape):
    """On chains that are antithetic, independent, slow, tied, apart in level and apart in spread."""
    rng, chain = np.random.default_rng(1), np.arange(shape[0])[:, None]
    series = [signal.lfilter([1], [1, -memory], rng.normal(size=shape)) for memory in (-0.8, 0, 0.5, 0.999)]
    series += [series[2].round(1), series[1] + chain, series[1] * (1 + chain)]
    wanted = [[float(az.rhat(draws)), float(az.ess(draws))] for draws in series]
    assert r_hat_and_ess(np.stack(series, axis=2)) == pytest.approx(np.array(wanted), rel=1e-9)
