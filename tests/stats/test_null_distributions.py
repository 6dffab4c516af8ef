"""The simulated tables against published ones, and the sizes of the tests that use them."""

import numpy as np
import pytest
from arch.unitroot.unitroot import mackinnoncrit as arch_critical_values
from scipy.interpolate import PchipInterpolator
from scipy.stats import chi2
from statsmodels.tsa.adfvalues import mackinnoncrit, mackinnonp
from statsmodels.tsa.coint_tables import c_sja, c_sjt

from ssjax import stats
from ssjax.stats._null_distributions import _monotone_cubic, _table, look_up

SHORT = {"none": "n", "constant": "c", "trend": "ct"}


def critical(*key):
    return np.array(list(look_up(0.0, *key).critical_values.values()))


@pytest.mark.parametrize("trend", SHORT)
@pytest.mark.parametrize("rows", [20, 25, 77, 150, 500, np.inf])
def test_one_series_matches_mackinnon(trend, rows):
    t = mackinnoncrit(1, SHORT[trend], rows)
    assert critical("t", trend, 1, rows) == pytest.approx(t, abs=0.01)
    rho = arch_critical_values(1, SHORT[trend], rows, "adf-z")
    if trend != "none" or rows >= 500:
        assert critical("rho", trend, 1, rows) == pytest.approx(rho, rel=0.01)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [(25, [-11.9, -7.3, -5.3]), (50, [-12.9, -7.7, -5.5]), (100, [-13.3, -7.9, -5.6])],
)
def test_rho_without_terms_matches_fuller(rows, expected):
    # Fuller (1976). In short samples, arch's values for this case are smaller by about 1 / rows.
    assert critical("rho", "none", 1, rows) == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize("trend", ["constant", "trend"])
@pytest.mark.parametrize("series", range(2, 13))
def test_residual_tests_match_mackinnon(trend, series):
    for rows in (40, 75, 140, 500, np.inf):
        # MacKinnon (2010) counts the observations of the cointegrating regression.
        expected = mackinnoncrit(series, SHORT[trend], rows + 1)
        assert critical("t", trend, series, rows) == pytest.approx(expected, rel=0.007)


@pytest.mark.parametrize("trend", SHORT)
@pytest.mark.parametrize("series", range(1, 7))
def test_asymptotic_pvalues_match_mackinnon(trend, series):
    for t in np.linspace(-6, 0, 25):
        expected = mackinnonp(t, SHORT[trend], series)
        assert look_up(t, "t", trend, series).pvalue == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("trend", "rows", "expected"),
    [
        ("constant", 25, [7.88, 5.18, 4.12]),
        ("constant", 100, [6.70, 4.71, 3.86]),
        ("constant", np.inf, [6.43, 4.59, 3.78]),
        ("trend", 25, [10.61, 7.24, 5.91]),
        ("trend", 100, [8.73, 6.49, 5.47]),
        ("trend", np.inf, [8.27, 6.25, 5.34]),
    ],
)
def test_f_matches_dickey_and_fuller(trend, rows, expected):
    # Dickey and Fuller (1981) count the observation that is lost to the lag.
    assert critical("f", trend, 1, rows - 1) == pytest.approx(expected, rel=0.015)


def test_kpss_matches_the_published_table():
    assert critical("kpss", "constant") == pytest.approx([0.739, 0.463, 0.347], rel=0.015)
    assert critical("kpss", "trend") == pytest.approx([0.216, 0.146, 0.119], rel=0.015)


@pytest.mark.parametrize(("case", "order"), [("none", -1), ("constant", 0), ("trend", 1)])
def test_johansen_matches_mackinnon_haug_and_michelis(case, order):
    for n in range(1, 13):
        assert critical("trace", case, n) == pytest.approx(c_sjt(n, order)[::-1], rel=0.006)
        assert critical("max_eig", case, n) == pytest.approx(c_sja(n, order)[::-1], rel=0.006)


@pytest.mark.parametrize(
    ("statistic", "case", "expected"),
    [
        ("trace", "restricted_constant", [9.1645, 20.2618, 35.1928, 54.0790, 76.9728]),
        ("trace", "restricted_trend", [12.5180, 25.8721, 42.9153, 63.8761, 88.8038]),
        ("max_eig", "restricted_constant", [9.1645, 15.8921, 22.2996, 28.5881, 34.8059]),
        ("max_eig", "restricted_trend", [12.5180, 19.3870, 25.8232, 32.1183, 38.3310]),
    ],
)
def test_restricted_cases_match_mackinnon_haug_and_michelis(statistic, case, expected):
    found = [critical(statistic, case, n)[1] for n in range(1, 6)]
    assert found == pytest.approx(expected, rel=0.003)


def test_interpolation_recovers_a_known_distribution():
    for stat in np.geomspace(1e-4, 12, 60):
        assert look_up(stat, "trace", "constant").pvalue == pytest.approx(
            chi2.sf(stat, 1), abs=1e-3
        )


def test_every_table_is_usable_and_agrees_with_its_critical_values():
    for key, by_rows in _table()[1].items():
        for rows in (min(by_rows) + 3, 71, 1000) if len(by_rows) > 1 else by_rows:
            five = critical(*key, rows)[1]
            assert look_up(five, *key, rows).pvalue == pytest.approx(0.05)


def test_the_edges_are_marked():
    low, inside, high = (look_up(t, "t", "constant", 1, 100) for t in (-9.0, -2.0, 9.0))
    assert [test.pvalue_at_edge for test in (low, inside, high)] == [True, False, True]
    assert (low.pvalue, high.pvalue) == (0.0001, 0.9999)
    assert "<0.0001" in low.summary() and ">0.9999" in high.summary()
    assert "edge" not in inside.summary()


def walks(rng, rows, count):
    return np.cumsum(rng.standard_normal((rows, count)), axis=0)


def dickey_fuller_pvalues(rng):
    y = walks(rng, 30, 1)
    test = stats.adf(y, trend="trend", lags=0)
    return test.pvalue, test.rho_test.pvalue, test.f_test.pvalue


def augmented_pvalues(rng):
    steps = np.convolve(rng.standard_normal(230), 0.5 ** np.arange(30), "valid")
    test = stats.adf(np.cumsum(steps), lags=1)
    return test.pvalue, test.rho_test.pvalue, test.f_test.pvalue


def phillips_perron_pvalues(rng):
    test = stats.phillips_perron(walks(rng, 200, 1), lags=3)
    return test.pvalue, test.rho_test.pvalue


def kpss_pvalues(rng):
    return [stats.kpss(rng.standard_normal(200), trend=trend).pvalue for trend in SHORT]


def residual_pvalues(rng):
    y = walks(rng, 150, 3)
    plain = stats.engle_granger(y[:, 0], y[:, 1:], trend="none", lags=0)
    y += np.arange(150)[:, None]
    drifting = stats.phillips_ouliaris(y[:, 0], y[:, 1:], lags=1, drift=True)
    return plain.pvalue, plain.rho_test.pvalue, drifting.pvalue, drifting.rho_test.pvalue


def johansen_pvalues(case, power):
    def pvalues(rng):
        y = walks(rng, 300, 2) + (np.arange(300.0)[:, None] ** power if power else 0)
        test = stats.johansen(y, lags=0, deterministic=case)
        return test.trace_pvalues[0], test.max_eig_pvalues[0]

    return pytest.param(pvalues, id=case)


@pytest.mark.parametrize(
    "draw",
    [
        dickey_fuller_pvalues,
        augmented_pvalues,
        phillips_perron_pvalues,
        kpss_pvalues,
        residual_pvalues,
        johansen_pvalues("none", 0),
        johansen_pvalues("restricted_constant", 0),
        johansen_pvalues("constant", 1),
        johansen_pvalues("restricted_trend", 1),
        johansen_pvalues("trend", 2),
    ],
)
def test_sizes_are_near_nominal(draw):
    rng, count = np.random.default_rng(0), 500
    pvalues = np.array([draw(rng) for _ in range(count)])
    for size in (0.05, 0.25, 0.5):
        error = np.sqrt(size * (1 - size) / count)
        assert (pvalues < size).mean(axis=0) == pytest.approx(size, abs=3.3 * error)


@pytest.mark.parametrize("knots", [3, 4, 9])
def test_the_interpolant_is_scipys(knots):
    random = np.random.default_rng(knots)
    x = np.cumsum(random.uniform(0.1, 2.0, knots))
    y = random.normal(size=(200, knots)).round(1)  # with flat stretches and turning points
    for at in [*x, *np.linspace(x[0] - 0.2, x[-1] + 0.2, 40)]:
        expected = PchipInterpolator(x, y, axis=1)(at)
        np.testing.assert_allclose(_monotone_cubic(x, y, at), expected, atol=1e-11)
