"""The sweep's cases of factors, switching systems and counts, with their models and peers.

The peers give keywords of `model_of`, so that our likelihood can score their estimates.
"""

import numpy as np

import ssjax as sj
from benchmarks import data, factors
from benchmarks.sweep_cases import Case

FAMILIES = ("factors", "switching", "counts")


def _factor_case(rng):
    error_order = int(rng.integers(2))
    width = int(rng.choice([10, 20] if error_order else [20, 50, 100]))
    size, rows, gaps = int(rng.integers(1, 4)), int(rng.choice([120, 300])), rng.choice([0, 0.02])
    panel = [factors.panel(rng, width, rows, size, error_order) for _ in range(4)]
    panel = [np.where(rng.random(y.shape) < gaps, np.nan, y) for y in panel]
    return Case("factors", (width, size, error_order), 12, "simulated", float(gaps), panel, None)


def _switching_series(rng, is_real, rows):
    if is_real:
        every = np.loadtxt(data.AIRLINE_FILE.with_name("dem_gbp.csv"), delimiter=",", skiprows=1)
        return every[(first := rng.integers(len(every) - rows)) : first + rows, 1]
    state = np.cumsum(rng.random(rows) < 0.04) % 2
    ar, y = rng.uniform(-0.3, 0.8, 2), rng.standard_normal(rows) * (1 + state)
    for date in range(1, rows):
        y[date] += ar[state[date]] * y[date - 1]
    return y + 2 * state


def _count_series(rng, rows, gaps):
    signal = rng.uniform(0.5, 4) + rng.uniform(0.01, 0.1) * rng.standard_normal(rows).cumsum()
    return np.where(rng.random(rows) < gaps, np.nan, rng.poisson(np.exp(signal)))


def case(rng, family, is_real):
    """Only the switching cases can have real series."""
    if family == "factors":
        return _factor_case(rng)
    if family == "switching":
        rows = int(rng.choice([200, 500]))
        panel = [_switching_series(rng, is_real, rows) for _ in range(50)]
        return Case(family, (2, 1), 1, "DEM/GBP" if is_real else "simulated", 0, panel, None)
    rows, gaps = int(rng.choice([50, 150, 500])), float(rng.choice([0, 0, 0.15]))
    panel = [_count_series(rng, rows, gaps) for _ in range(100)]
    return Case(family, ("poisson",), 1, "simulated", gaps, panel, None)


def model_of(case, **values):
    if case.family == "factors":
        width, size, error_order = case.form
        return sj.DynamicFactor(width, size, error_order=error_order, mean=False, **values)
    if case.family == "switching":
        regimes = [sj.SARIMA((1, 0, 0), **each) for each in values.get("regimes", [{}, {}])]
        return sj.Switching(regimes, transition=values.get("transition"))
    return sj.NonGaussian(sj.LocalLevel(**values), "poisson")


def scored(case, at, estimates):
    """Our likelihood of a peer's estimates."""
    try:
        return sj.loglike(model_of(case, **estimates), case.panel[at])
    except sj.InputError:
        return -np.inf


def dynamic_factor_mq(case, y, exog):
    return factors.peer_values(y, *case.form[1:], filter_univariate=True)


def markov_autoregression(case, y, exog):
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    peer = MarkovAutoregression(y, 2, 1, switching_variance=True)
    (stay, enter), *rest = peer.fit(return_params=True).reshape(4, 2)
    regimes = [{"mean": m, "sigma2": s, "ar": [a]} for m, s, a in zip(*rest, strict=True)]
    return {"transition": [[stay, 1 - stay], [enter, 1 - enter]], "regimes": regimes}


def banded_laplace(case, y, exog):
    """No Python package fits this model, so the peer is the same method in plain SciPy."""
    from scipy.linalg import cho_solve_banded, cholesky_banded
    from scipy.optimize import minimize_scalar

    seen, y = ~np.isnan(y), np.nan_to_num(y)
    signal = np.full(len(y), np.log(y[seen].mean()))
    walk = np.array([np.r_[1, np.full(len(y) - 2, 2.0), 1], np.r_[-np.ones(len(y) - 1), 0]])

    def loss(log_variance):
        nonlocal signal
        precision = np.exp(-log_variance)
        for _ in range(100):
            rate, bands = seen * np.exp(signal), walk * precision
            bands[0] += rate
            factor = cholesky_banded(bands, lower=True, check_finite=False)
            before, signal = signal, cho_solve_banded((factor, True), y - rate + rate * signal)
            if np.abs(signal - before).max() < 1e-7:
                break
        prior = (len(y) - 1) * log_variance + precision * (np.diff(signal) ** 2).sum()
        return 0.5 * prior + np.log(factor[0]).sum() - (y * signal - seen * np.exp(signal)).sum()

    return {"sigma2": np.exp(minimize_scalar(loss, bounds=(-18, 2), method="bounded").x)}


PEERS = {
    "factors": (dynamic_factor_mq,),
    "switching": (markov_autoregression,),
    "counts": (banded_laplace,),
}
