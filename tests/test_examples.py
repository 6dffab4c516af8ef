"""The worked examples, in both precisions, against known truth and a posterior by quadrature."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import invgamma

import ssjax as sj

pytestmark = pytest.mark.filterwarnings("ignore:ssjax is running in single precision")


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@contextlib.contextmanager
def compilations():
    """A list that gains an item whenever JAX traces, lowers or compiles anything."""
    events = []

    def listen(event, duration, **details):
        if event.startswith("/jax/core/compile/"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


# Double precision is the easier case, and the sampler below runs in it.
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_network_learns_the_true_input_and_parameters(dtype):
    from examples import neural_parameters as example

    steps = example.train(example.simulate(0), jax.random.key(0))
    with compilations() as first:
        next(steps)
    with compilations() as later:
        *_, (network, _) = steps
    assert first and not later

    size, temperature = np.linspace(-0.8, 0.8, 5), np.linspace(-1.9, 1.9, 20)
    found, effect = jax.jit(
        lambda: (jax.vmap(network.model)(size).params, jax.vmap(network.effect)(temperature))
    )()
    truth = example.true_parameters(size)
    assert effect.dtype == found["sigma2"].dtype == dtype
    # About three standard errors, for a fifth of 3,456 observations at each size.
    np.testing.assert_allclose(found["ar.L1"], truth["ar.L1"], atol=0.11)
    np.testing.assert_allclose(found["sigma2"], truth["sigma2"], rtol=0.16)
    np.testing.assert_allclose(effect, example.true_effect(temperature), atol=0.12)


def log_variance_moments(y, priors):
    """The posterior means and deviations of the log-variances, by a plain filter on a grid."""
    grid = np.stack(np.meshgrid(np.linspace(3, 11, 200), np.linspace(8, 11, 200))).reshape(2, -1)
    variances = np.exp(grid)
    density = grid.sum(axis=0) + sum(
        invgamma.logpdf(each, shape, scale=scale)
        for each, (shape, scale) in zip(variances, priors, strict=True)
    )
    level, spread = y[0], variances.sum(axis=0)
    for value in y[1:]:
        total = spread + variances[1]
        density -= 0.5 * (np.log(total) + (value - level) ** 2 / total)
        level = level + spread / total * (value - level)
        spread = spread * variances[1] / total + variances[0]
    weights = np.exp(density - density.max())
    mean = np.average(grid, 1, weights)
    return mean, np.sqrt(np.average(grid**2, 1, weights) - mean**2)


def test_nuts_draws_from_the_posterior(dtype):
    diagnostics = pytest.importorskip("numpyro.diagnostics")
    from examples import numpyro_nuts as example

    flow = sj.datasets.load("nile").to_numpy(float).ravel()
    batches = example.sample(jnp.asarray(flow), jax.random.key(0))
    with compilations() as first:
        parts = [next(batches)]
    with compilations() as later:
        parts += itertools.islice(batches, 5)
    assert first and not later
    assert not any(part["diverging"].any() for part in parts)

    moments = log_variance_moments(flow, example.PRIORS.values())
    for name, mean, deviation in zip(example.PRIORS, *moments, strict=True):
        draws = np.log(np.concatenate([part[name] for part in parts]))
        effective = diagnostics.effective_sample_size(draws[None])
        assert draws.dtype == dtype and effective > 500
        assert draws.mean() == pytest.approx(mean, abs=4 * deviation / np.sqrt(effective))
        assert draws.std() == pytest.approx(deviation, rel=4 / np.sqrt(2 * effective))
