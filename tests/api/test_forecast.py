"""Back-transformed forecasts, and forecasts as tables."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import ssjax as sj

DATES = pd.period_range("2024Q1", periods=3, freq="Q")
MEAN, STDERR = np.array([1.0, 1.5, -0.5]), np.array([0.1, 0.2, 0.3])


def forecast(name="<i>gdp</i>", stderr=STDERR):
    mean, spread = (pd.Series(part, DATES, name=name) for part in (MEAN, stderr))
    return sj.Forecast(mean, spread, stderr[:, None, None] ** 2, mean)


def test_logs_give_the_lognormal():
    exact = stats.lognorm(STDERR, scale=np.exp(MEAN), loc=-2.0)
    median, mean = (forecast().back_transform(shift=2, point=each) for each in ("median", "mean"))
    assert_allclose(median.mean, exact.median())
    assert_allclose(mean.mean, exact.mean())
    assert_allclose(mean.stderr, exact.std())
    assert_allclose(mean.interval(0.8), exact.interval(0.8))
    assert_allclose(mean.history, np.exp(MEAN) - 2)
    assert median.interval().lower.index.equals(DATES)
    assert "medians, back-transformed from logs" in repr(median)
    assert list(median.to_frame()) == ["median", "stderr", "lower", "upper"]


@pytest.mark.parametrize(("power", "scale"), [(0.5, 1), (0.5, 8), (1, 5), (0.02, 8), (-0.2, 1)])
def test_box_cox_moments_match_adaptive_quadrature(power, scale):
    found = forecast(stderr=scale * STDERR).back_transform(power, point="mean")
    for at, (mean, stderr) in enumerate(zip(MEAN, scale * STDERR, strict=True)):
        low = max(-10, (-1 / power - mean) / stderr) if power > 0 else -10
        first, second = (
            integrate.quad(
                lambda z, mean, stderr, order: (
                    special.inv_boxcox(mean + stderr * z, power) ** order * stats.norm.pdf(z)
                ),
                low,
                16 if power > 0 else 10,
                args=(mean, stderr, order),
            )[0]
            for order in (1, 2)
        )
        assert_allclose(found.mean.iloc[at], first, 1e-7)
        assert_allclose(found.stderr.iloc[at], np.sqrt(second - first**2), 1e-7)


def test_the_ends_of_the_transforms_range():
    wide = forecast(stderr=20 * STDERR)
    assert (wide.back_transform(0.5).interval().lower == 0).all()
    assert np.isinf(wide.back_transform(-0.5).interval().upper).all()
    with pytest.warns(sj.SsjaxWarning, match="3 of the back-transformed means are infinite"):
        wide.back_transform(-0.5, point="mean")


def test_each_series_may_have_its_own_power():
    mean = np.stack([MEAN, MEAN])
    batch = sj.Forecast(mean, 0 * mean + 0.1, np.full((2, 3, 1, 1), 0.01))
    vector = sj.Forecast(mean.T, 0 * mean.T + 0.1, np.tile(0.01 * np.eye(2), (3, 1, 1)))
    expected = np.stack([np.exp(MEAN + 0.005), (1 + MEAN / 2) ** 2 + 0.0025])
    assert_allclose(batch.back_transform([0, 0.5], point="mean").mean, expected)
    assert_allclose(vector.back_transform([0, 0.5], point="mean").mean, expected.T)
    assert batch.to_frame().loc[(1, 2), "mean"] == vector.to_frame().loc[2, (1, "mean")] == 1.5
    with pytest.raises(sj.InputError, match="each of the 2 series"):
        batch.back_transform([0, 0.5, 1])


def test_bad_options_are_refused():
    with pytest.raises(sj.InputError, match="median"):
        forecast().back_transform(point="mode")
    with pytest.raises(sj.InputError, match="already"):
        forecast().back_transform().back_transform()
    with pytest.raises(sj.InputError, match="between 0 and 1"):
        forecast().to_frame(95)


def test_the_mean_is_differentiable():
    def level(mean):
        found = sj.Forecast(mean, STDERR, STDERR[:, None, None] ** 2)
        return found.back_transform(0.5, point="mean").mean.sum()

    with jax.enable_x64(True):
        assert_allclose(jax.grad(level)(MEAN), 1 + MEAN / 2, 1e-5)


def test_tables_and_escaped_labels():
    table = forecast().to_frame([0.8, 0.95])
    assert table.index.equals(DATES) and list(table)[2:4] == ["lower_80", "upper_80"]
    assert_allclose(table["upper_95"], MEAN + stats.norm.ppf(0.975) * STDERR)
    assert "2024Q3" in repr(forecast())
    frame = pd.DataFrame({"<i>a</i>": MEAN, "b": MEAN}, DATES)
    for each in (forecast(), sj.Forecast(frame, frame.abs(), np.zeros((3, 2, 2)))):
        assert "&lt;i&gt;" in each._repr_html_() and "<i>" not in each._repr_html_()
