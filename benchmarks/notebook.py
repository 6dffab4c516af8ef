"""What a person does in a notebook, for `first_use`: `python -m benchmarks.notebook NAME DAY`.

Each function imports its own package. Day 1 has other orders and other data than day 0.
"""

import sys
import warnings

import pandas as pd

from benchmarks import data

# The digits are p, d, q, P, D and Q.
SARIMA_ORDERS = (["011011", "111011", "210110", "112111"], ["110011", "012011", "310110", "211111"])
# Whether the trend has a slope, and the form of the seasonal.
STRUCTURES = ([(True, "dummy"), (False, "trig")], [(False, "dummy"), (True, "trig")])


def sarima_orders(day):
    digits = [tuple(map(int, each)) for each in SARIMA_ORDERS[day]]
    return [(each[:3], (*each[3:], 12)) for each in digits]


def monthly(day):
    y = data.monthly_walk() if day else data.log_airline()
    return pd.Series(y, pd.date_range("1990-01-01", periods=len(y), freq="MS"), name="y")


def returns(day):
    if day:
        return pd.Series(data.garch_panel(1, 1500)[0], name="ret")
    return pd.read_csv(data.AIRLINE_FILE.with_name("dem_gbp.csv"))["ret"]


def vector(day):
    return pd.DataFrame(data.varma(500)[300:] if day else data.varma(300), columns=list("abc"))


def sarima_ours(day):
    import ssjax as sj

    for order, seasonal in sarima_orders(day):
        fit = sj.fit(sj.SARIMA(order, seasonal), monthly(day))
        print(fit.summary(), fit.diagnose(), fit.forecast(12).to_frame())


def sarima_peer(day):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    for order, seasonal in sarima_orders(day):
        fit = SARIMAX(monthly(day), order=order, seasonal_order=seasonal).fit(disp=False)
        tests = fit.test_serial_correlation(None), fit.test_normality(None)
        print(fit.summary(), tests, fit.get_forecast(12).summary_frame())


def structural_ours(day):
    import ssjax as sj

    for has_slope, form in STRUCTURES[day]:
        trend = sj.LocalLinearTrend() if has_slope else sj.LocalLevel()
        fit = sj.fit(trend + sj.Seasonal(12, form) + sj.Irregular(), monthly(day))
        print(fit.summary(), fit.decompose(), fit.forecast(12).to_frame())


def structural_peer(day):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    for has_slope, form in STRUCTURES[day]:
        season = {"seasonal": 12} if form == "dummy" else {"freq_seasonal": [{"period": 12}]}
        trend = "lltrend" if has_slope else "llevel"
        fit = UnobservedComponents(monthly(day), trend, use_exact_diffuse=True, **season)
        fit = fit.fit(disp=False)
        print(fit.summary(), fit.level["smoothed"], fit.get_forecast(12).summary_frame())


def search_ours(day):
    import ssjax as sj

    print(sj.auto_sarima(monthly(day)).forecast(12).to_frame())


def search_peer(day):
    from statsforecast.models import AutoARIMA

    print(AutoARIMA(season_length=12).forecast(monthly(day).to_numpy(), 12, level=[95]))


def garch_ours(day):
    import ssjax as sj

    lags = 1 + day
    for model in (sj.GARCH(lags), sj.GJR(lags, dist="t"), sj.EGARCH(lags)):
        print(sj.fit(model, returns(day)).summary())


def garch_peer(day):
    from arch import arch_model

    lags = 1 + day
    for options in ({}, {"o": lags, "dist": "t"}, {"vol": "EGARCH", "o": lags}):
        print(arch_model(returns(day), p=lags, rescale=False, **options).fit(disp="off").summary())


def vector_ours(day):
    import ssjax as sj

    for order in ((2 + day, 0, 0), (1 + day, 0, 1)):
        print(sj.fit(sj.VARMAX(3, order), vector(day)).summary())


def vector_peer(day):
    """The VAR is by exact likelihood, as ours is."""
    from statsmodels.tsa.statespace.varmax import VARMAX

    for order in ((2 + day, 0), (1 + day, 1)):
        print(VARMAX(vector(day), order=order).fit(disp=False, maxiter=1000).summary())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](int(sys.argv[2]))
