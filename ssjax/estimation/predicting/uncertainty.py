"""What the error in the estimates adds to the error of a prediction."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.parameters import table_of, values_of, with_values
from ssjax.kernels.outputs import Prediction
from ssjax.models.base import Model
from ssjax.models.queries import check_values

# In standard errors. The slopes are then right to about six digits.
_STEP = 1e-3
# Satterthwaite's count falls towards zero for a variance that is barely known, where the linear
# approximation behind it fails. Three is the least whole number that leaves a t a variance.
_FEWEST_DEGREES, _MOST_DEGREES = 3, 1e10
DRAWS, _MOST_ROUNDS = 128, 16

Predictor = Callable[[Model], Prediction]


class Spread(NamedTuple):
    """How far the estimates may be from the truth.

    The outer products of the rows of `moves` add up to their covariance. `observed` counts the
    values behind the variances, and `spent` those of them that the mean's coefficients use up.
    """

    moves: Float[np.ndarray, "directions k"]
    observed: int
    spent: int

    @staticmethod
    def of(model: Model, cov: Float[np.ndarray, "f f"], count: int, is_marginal: bool) -> "Spread":
        """From the covariance of the free parameters, with zeros for those that are held."""
        table, scale = table_of(model), np.sqrt(np.maximum(np.diag(cov), 0))
        unit = np.where(scale > 0, scale, 1.0)
        sizes, vectors = np.linalg.eigh(cov / unit / unit[:, None])
        moves = (vectors * np.sqrt(np.maximum(sizes, 0))).T[sizes > 1e-12] * scale
        moves = table.expand(np.zeros((len(moves), len(table.names))), table.free, moves)
        moving = table.free[scale > 0]
        # A marginal likelihood has already set aside an observation for each regressor.
        allowed = table.with_role("regression") if is_marginal else []
        spent = len(np.setdiff1d(moving[~table.is_noise[moving]], allowed))
        return Spread(np.asarray(moves), count, spent if table.is_noise[moving].any() else 0)


def _moved(model: Model, move: Float[np.ndarray, " k"]) -> Model | None:
    """None if that leaves the values that the model allows."""
    table, values = table_of(model), np.asarray(values_of(model)) + move
    if ((values < table.lower) | (values > table.upper)).any():
        return None
    try:
        check_values(moved := with_values(model, values))
    except InputError:
        return None
    return moved


def _variances(prediction: Prediction) -> Float[np.ndarray, "rows m"]:
    return np.diagonal(prediction.cov, axis1=1, axis2=2)


def _outer(rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "rows m m"]:
    return rows[:, :, None] * rows[:, None]


def by_delta_method(
    model: Model, predict: Predictor, centre: Prediction, spread: Spread
) -> tuple[Prediction, Float[np.ndarray, "rows m"]]:
    r"""The moments of a normal prediction, and the degrees of freedom of its Student's t.

    With $S$ the estimates' covariance, and $g$ and $d$ the derivatives of the prediction and of its
    variance $V$, the variance becomes $c (V + g' S g)$ and the degrees of freedom are
    $2 V^2 / (c \, d' S d)$ (Satterthwaite 1946). $c = n / (n - k)$ undoes the bias that $k$
    coefficients leave in maximum-likelihood variances. For a regression with white noise these are
    exactly the textbook's standard error and its $n - k$.

    Differences give the derivatives from the programs that made `centre`, with no new compile.
    """
    if spread.observed <= spread.spent:
        raise InputError(
            f"The {spread.observed} observations leave none to estimate the variance after "
            f"{spread.spent} coefficients. Fit more data, or a smaller model."
        )
    added, doubt = np.zeros(centre.cov.shape), np.zeros(centre.mean.shape)
    for move in spread.moves:
        # Beside a bound, the difference is taken on one side.
        ends = [_moved(model, side * _STEP * move) for side in (1, -1)]
        width = _STEP * max(sum(end is not None for end in ends), 1)
        high, low = (centre if end is None else predict(end) for end in ends)
        added += _outer(np.where(centre.known, high.mean - low.mean, 0.0) / width)
        doubt += ((_variances(high) - _variances(low)) / width) ** 2
    spare = spread.observed - spread.spent
    with np.errstate(divide="ignore", invalid="ignore"):
        degrees = 2 * _variances(centre) ** 2 / doubt * spare / spread.observed
    degrees = np.where(doubt > 0, degrees, np.inf).clip(min(_FEWEST_DEGREES, spare), _MOST_DEGREES)
    return centre._replace(cov=(centre.cov + added) * spread.observed / spare), degrees


def _normal_draws(size: int) -> Iterator[Float[np.ndarray, " size"]]:
    """Opposite pairs from a fixed seed. Each `DRAWS` of them have exactly a unit covariance."""
    generator = np.random.default_rng(0)
    for _ in range(_MOST_ROUNDS):
        draws = generator.standard_normal((DRAWS // 2, size))
        if size <= len(draws):
            draws = np.linalg.qr(draws)[0] * np.sqrt(len(draws))
        for draw in draws:
            yield from (draw, -draw)


def by_draws(
    model: Model,
    predict: Predictor,
    centre: Prediction,
    spread: Spread,
    loglike: Callable[[Model], float],
) -> tuple[Prediction, Float[np.ndarray, "draws k"]]:
    """The mean squared error of a prediction over draws of the values, and those draws.

    They come from the estimates' normal law, less any that the model or the data rule out.
    `predict` may be rougher than `centre` was, as only its changes are used.
    """
    # A likely draw costs half a unit of log-likelihood a direction. One that costs far more has
    # left the region where the normal law holds, as when a variance's recursion explodes.
    least = loglike(model) - 25 - 10 * len(spread.moves)
    kept, base, added = [], predict(model), 0 * centre.cov
    for draw in _normal_draws(len(spread.moves)):
        if (drawn := _moved(model, draw @ spread.moves)) is None or not loglike(drawn) >= least:
            continue
        own = predict(drawn)
        change = own.cov - base.cov + _outer(np.where(centre.known, own.mean - base.mean, 0.0))
        if np.isfinite(change).all():
            added += change
            kept.append(values_of(drawn))
        if len(kept) == DRAWS:
            return centre._replace(cov=centre.cov + added / DRAWS), np.array(kept)
    raise InputError(
        f"Only {len(kept)} of {DRAWS * _MOST_ROUNDS} draws of the estimates give a model that "
        "suits the data, so their law is far from normal. Fix the parameters that are poorly "
        "determined, or leave parameter_uncertainty out."
    )
