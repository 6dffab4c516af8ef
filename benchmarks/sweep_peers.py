"""The peers of the sweep. Each fits one series, and gives estimates under ssjax's names."""

import numpy as np


def _arma_names(case):
    (p, _, q), (seasonal_p, _, seasonal_q) = case.form
    names = [f"{kind}.L{lag + 1}" for kind, count in (("ar", p), ("ma", q)) for lag in range(count)]
    seasonal = (("ar", seasonal_p), ("ma", seasonal_q))
    return names + [f"{kind}.S.L{case.period}" for kind, count in seasonal if count]


def statsforecast(case, y, exog):
    """Data with no gaps are differenced by hand, which makes it several times faster."""
    from statsforecast.models import ARIMA

    (p, d, q), (seasonal_p, seasonal_d, seasonal_q) = case.form
    has_mean = not (d or seasonal_d)
    if not case.gaps:
        for lag in [1] * d + [case.period] * seasonal_d:
            y, exog = y[lag:] - y[:-lag], None if exog is None else exog[lag:] - exog[:-lag]
        d = seasonal_d = 0
    seasonal = (seasonal_p, seasonal_d, seasonal_q)
    model = ARIMA((p, d, q), case.period, seasonal, include_mean=has_mean, method="ML")
    estimates = dict(
        zip(_arma_names(case), model.fit(y, exog).model_["coef"].values(), strict=False)
    )
    if not any(estimates.values()):
        # With differences and gaps it can return its start of zeros, far below the optimum.
        raise RuntimeError("statsforecast did not search")
    return estimates


def sarimax(case, y, exog):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    order, seasonal = case.form
    model = SARIMAX(
        y,
        exog,
        order,
        (*seasonal, case.period if any(seasonal) else 0),
        "n" if order[1] or seasonal[1] else "c",
        simple_differencing=not case.gaps,
        concentrate_scale=True,
    )
    estimates = dict(zip(model.param_names, model.fit(disp=False, return_params=True), strict=True))
    return {name: estimates[name] for name in _arma_names(case)}


def unobserved_components(case, y, exog):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    trend, period = "lltrend" if case.form[0] == "slope" else "llevel", case.period
    options = {"seasonal": period if period > 1 else None, "use_exact_diffuse": True}
    model = UnobservedComponents(y, trend, exog=exog, **options)
    estimates = zip(model.param_names, model.fit(disp=False, return_params=True), strict=True)
    parts = {name.removeprefix("sigma2.").replace("trend", "slope"): v for name, v in estimates}
    return {f"{name}.sigma2": value for name, value in parts.items() if "beta" not in name}


def arch(case, y, exog):
    from arch import arch_model

    kind, dist = case.form
    model = arch_model(
        y, vol=kind.replace("GJR", "GARCH"), o=int(kind != "GARCH"), dist=dist, rescale=False
    )
    estimates = model.fit(disp="off", show_warning=False).params.rename({"mu": "mean"})
    return {name.replace("[1]", ".L1"): value for name, value in estimates.items()}


def markov_regression(case, y, exog):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    stay, enter, *rest = MarkovRegression(y, 2, switching_variance=True).fit(return_params=True)
    transition = np.array([[stay, 1 - stay], [enter, 1 - enter]])
    return {"transition": transition, "mean": rest[:2], "sigma2": rest[2:]}


PEERS = {
    "sarima": (statsforecast, sarimax),
    "structural": (unobserved_components,),
    "volatility": (arch,),
    "regimes": (markov_regression,),
}
