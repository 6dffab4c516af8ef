"""The variance recursions as plain loops, written from their definitions."""

import functools

import numpy as np
from scipy import stats


def lagged(params, name):
    stem = f"{name}.L"
    return {int(key[len(stem) :]): value for key, value in params.items() if key.startswith(stem)}


def unit_t(nu):
    return stats.t(nu, scale=np.sqrt(1 - 2 / nu))


@functools.cache
def mean_size(nu):
    return (stats.norm if nu is None else unit_t(nu)).expect(abs)


def news(kind, error, alpha, gamma, power=2):
    if kind == "APARCH":
        return alpha * (abs(error) - gamma * error) ** power
    if kind == "GJR":
        return (alpha + gamma * (error < 0)) * error**2
    if kind == "I":
        return alpha * (error + gamma) ** 2
    return alpha * (abs(error) + gamma * error) ** 2


def variances(kind, params, errors, before, extra=None):
    """An error that is missing or before the sample counts as one deviation up and one down.

    With a `kappa`, the `errors` still hold that times their deviation.
    """
    alpha, gamma, beta = (lagged(params, name) for name in ("alpha", "gamma", "beta"))
    size = mean_size(params.get("nu"))
    found, power, errors = [], params.get("power", 2), np.array(errors)

    def past(date):
        return (found[date], errors[date]) if date >= 0 else (before, np.nan)

    for date in range(len(errors)):
        total = params["omega"] + (0.0 if extra is None else extra[date])
        for lag in alpha:
            h, e = past(date - lag)
            if kind != "EGARCH":
                sides = (-(h**0.5), h**0.5) if np.isnan(e) else (e, e)
                total += np.mean(
                    [news(kind, x, alpha[lag], gamma.get(lag, 0), power) for x in sides]
                )
            elif not np.isnan(e):
                total += alpha[lag] * (abs(e) / h**0.5 - size) + gamma[lag] * e / h**0.5
        for lag in beta:
            h = past(date - lag)[0]
            total += beta[lag] * (np.log(h) if kind == "EGARCH" else h ** (power / 2))
        found.append(np.exp(total) if kind == "EGARCH" else total ** (2 / power))
        errors[date] -= params.get("kappa", 0) * found[-1] ** 0.5
    return np.array(found)


def loglike(errors, variances, nu=None):
    density = stats.norm if nu is None else unit_t(nu)
    return np.nansum(density.logpdf(errors / np.sqrt(variances)) - 0.5 * np.log(variances))


def vech(matrix):
    return np.concatenate([matrix[j:, j] for j in range(len(matrix))])


def unvech(vector, size):
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = vector
    return upper + np.triu(upper, 1).T


def joint_falls(corr):
    """The mean product of two normal errors' negative parts (Rosenbaum 1961)."""
    rho = np.clip(corr, -1, 1)
    return (rho * np.arccos(-rho) + np.sqrt(1 - rho**2)) / (2 * np.pi)


def covariances(form, values, before, rows, error_at):
    """`error_at(date, cov)` gives each error, so that this both filters and simulates."""
    omega, alpha, beta = (np.array(values[name]) for name in ("omega", "alpha", "beta"))
    cov, product, size, covs, errors = before, before, len(before), [], []
    q = standard = corr = np.array(values.get("corr", np.eye(size)))
    (a, b, g), gamma = (*values.get("dcc", ()), 0, 0, 0)[:3], np.array(values.get("gamma", 0))
    falls, negative = joint_falls(corr), 0.5
    if form.endswith("_bekk"):
        form, alpha, beta = "bekk", alpha * np.eye(size), beta * np.eye(size)
    for date in range(rows):
        if form == "diagonal":
            cov = omega + alpha * product + beta * cov
        elif form == "full":
            cov = omega + unvech(alpha @ vech(product) + beta @ vech(cov), size)
        elif form == "bekk":
            cov = omega + alpha.T @ product @ alpha + beta.T @ cov @ beta
        else:
            h = omega + (alpha + gamma * negative) * np.diag(product) + beta * np.diag(cov)
            q = (1 - a - b) * corr + a * standard + b * q + g * (falls - joint_falls(corr))
            cov = q * np.sqrt(np.outer(h / np.diag(q), h / np.diag(q)))
        error = error_at(date, cov)
        seen, product = ~np.isnan(error), error[:, None] * error
        if not seen.all():
            weights = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)])
            expected = weights @ error[seen]
            product = np.outer(expected, expected) + cov - weights @ cov[seen]
        if "dcc" in form:
            standard, fall = product / np.sqrt(np.outer(h, h)), np.minimum(error / np.sqrt(h), 0)
            falls = np.outer(fall, fall) if g else falls
        negative = np.where(seen, error < 0, 0.5)
        covs.append(cov)
        errors.append(error)
    return np.array(covs), np.array(errors)


def returns(seed=11, rows=2000):
    """GARCH(1,1) with omega 0.05, alpha 0.1 and beta 0.85, from a variance of one."""
    found, variance = np.random.default_rng(seed).standard_normal(rows), 1.0
    for date in range(rows):
        found[date] *= np.sqrt(variance)
        variance = 0.05 + 0.1 * found[date] ** 2 + 0.85 * variance
    return found
