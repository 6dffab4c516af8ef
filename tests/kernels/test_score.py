"""The backward pass that gives a caller's gradient, against derivatives of the dense algebra."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssjax as sj
from tests import dense
from tests.models.processes import added, arima
from tests.reference import noise

DATES, WIDTH = 6, 7
# For derivatives by a complex step, which NumPy's `slogdet` would lose.
COMPLEX = SimpleNamespace(
    linalg=SimpleNamespace(solve=np.linalg.solve, slogdet=lambda x: (1, np.log(np.linalg.det(x))))
)


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def many_series(seed):
    rng = np.random.default_rng(seed)
    return {
        "transition": 0.5 * rng.normal(size=(2, 2)),
        "observation": rng.normal(size=(WIDTH, 2)),
        "state_cov": np.eye(2) + 0.3,
        "obs_cov": np.diag(rng.uniform(0.2, 1, WIDTH)),
        "cross_cov": np.zeros((2, WIDTH)),
        "obs_intercept": rng.normal(size=WIDTH),
    }


def symmetrised(arrays):
    return arrays | {name: (arrays[name] + arrays[name].T) / 2 for name in ("state_cov", "obs_cov")}


def test_collapsed_series_give_every_derivative_and_yield_where_they_cannot():
    def ours(arrays, y):
        start = sj.Initial(mean=np.ones(2), cov=np.eye(2))
        return sj.loglike(sj.StateSpace(**symmetrised(arrays), initial=start), y)

    def expected(arrays):
        moments = dense.joint(
            symmetrised(arrays), DATES, np.ones(2), np.eye(2), np.eye(2, 0), xp=jnp
        )
        return dense.loglike(moments, y, [], xp=jnp)

    y = noise(0, DATES * WIDTH).reshape(DATES, WIDTH)
    y[1, 1:], y[2], y[4, 3] = np.nan, np.nan, np.nan  # fewer values than states, and none
    programs = jax.jit(jax.value_and_grad(ours)), jax.jit(jax.value_and_grad(expected))
    for seed in range(8):
        arrays = many_series(seed)
        if seed == 1:
            arrays["obs_cov"][0, 0] = 0.0
        elif seed == 2:
            arrays["obs_cov"] += 0.1
        elif seed == 3:
            arrays["cross_cov"] += 0.05
        elif seed == 4:
            arrays["observation"][:, 1] = arrays["observation"][:, 0]
        found, wanted = programs[0](arrays, y), programs[1](arrays)
        for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-8, atol=1e-10)


def test_components_with_gaps_and_variances_at_zero():
    def ours(variances, y):
        level, season, error = variances
        parts = sj.LocalLevel(sigma2=level) + sj.Seasonal(4, sigma2=season)
        return sj.loglike(parts + sj.Irregular(sigma2=error), y)

    parts = arima(30, difference=[1, -1]), arima(30, difference=[1, 1, 1, 1]), arima(30)
    moments, program = added(*parts), jax.jit(jax.value_and_grad(ours))
    for seed in range(12):
        rng, y = np.random.default_rng(seed), 3 * noise(seed, 30)
        y[rng.random(30) < 0.25] = np.nan
        y[[slice(0), slice(5), slice(25, None), slice(1, None, 4)][seed % 4]] = np.nan
        variances = rng.uniform(0.2, 1, 3) * (np.arange(3) != seed % 5)

        def expected(at, y=y):
            cov = sum(each * part.cov for each, part in zip(at, parts, strict=True))
            return dense.loglike(moments._replace(cov=cov), y, xp=COMPLEX)

        value, gradient = program(variances, y)
        assert value == pytest.approx(expected(variances), rel=1e-9)
        slopes = [1e30 * expected(variances + 1e-30j * each).imag for each in np.eye(3)]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-8)
