"""A model as NumPy matrices: in levels, and with its unit roots differenced away."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import schur

from ssjax.api.binding import ModelLike
from ssjax.api.fitting.result import Fit
from ssjax.api.linear_sample import linear_model
from ssjax.core.constraints import Covariance
from ssjax.core.errors import InputError
from ssjax.core.integration import in_levels
from ssjax.core.matrices.riccati import cholesky, natural_units, reachable, solve_riccati
from ssjax.core.matrices.roots import on_circle
from ssjax.core.parameters import parameters_of
from ssjax.core.polynomials import by_series
from ssjax.core.precision import is_traced
from ssjax.core.system import Dense, System
from ssjax.models.linear import LinearModel
from ssjax.models.queries import check_values
from ssjax.runtime.compilation import compiled
from ssjax.series.observations import data_of

ModelOrFit: TypeAlias = ModelLike | Fit
"""A model, or a fit, which stands for the model at its estimates."""


class Realisation(NamedTuple):
    """`x' = transition x + state_noise e` and `y = observation x + obs_noise e`."""

    transition: Float[np.ndarray, "n n"]
    observation: Float[np.ndarray, "m n"]
    state_noise: Float[np.ndarray, "n q"]
    obs_noise: Float[np.ndarray, "m q"]

    @staticmethod
    def of(system: System, orthogonal: bool = True) -> "Realisation":
        """A lowered system. If `orthogonal`, its noise is made of unit variance by Cholesky."""
        cov = np.asarray(system.noise_cov)
        root = cholesky(cov) if orthogonal else np.eye(len(cov))
        matrices = system.transition.dense(), system.observation
        loadings = system.state_noise @ root, system.obs_noise @ root
        return Realisation(*map(np.asarray, matrices + loadings))

    def responses(self, steps: int) -> Float[np.ndarray, "lags m q"]:
        """The response of `y` to each noise, at lags 0 to `steps`."""
        responses, state = [self.obs_noise], self.state_noise
        for _ in range(steps):
            responses.append(self.observation @ state)
            state = self.transition @ state
        return np.array(responses)

    def in_natural_units(self) -> tuple["Realisation", Float[np.ndarray, " m"]]:
        """The process with states and series of like size, and the units of the series."""
        states, series = natural_units(*self)
        return Realisation(
            self.transition * states / states[:, None],
            self.observation * states / series[:, None],
            self.state_noise / states[:, None],
            self.obs_noise / series[:, None],
        ), series


def innovations_system(system: System) -> System:
    """A time-invariant system in its own states, driven by its steady-state one-step errors.

        x[t+1] = transition x[t] + gain a[t]
        w[t]   = observation x[t] + a[t]

    The means and inputs enter as they did, and `x[t]` becomes the state's expectation given the
    infinite past (Casals, Sotoca and Jerez 1999).
    """
    gain, cov, _ = solve_riccati(*Realisation.of(system))
    return system.replace(state_noise=gain, obs_noise=np.eye(len(cov)), noise_cov=cov)


@compiled
def _lower(model: LinearModel, exog: Float[Array, "time r"]) -> tuple[System, System]:
    def dense(system: System) -> System:
        transition = Dense(system.transition.dense())
        return system.replace(transition=transition, observer_form=False, differenced=None)

    system = model.system(exog)
    levels = in_levels(system, exog)
    return dense(levels), dense(system.stationary_form() or levels)


def model_of(given: ModelOrFit, procedure: str) -> LinearModel:
    return linear_model(given.model if isinstance(given, Fit) else given, procedure)


class LoweredModel(NamedTuple):
    """A model's system in `levels`, and its `form`: with its differences apart, if it has any."""

    model: LinearModel
    names: tuple[str, ...]
    levels: System
    form: System

    @staticmethod
    def of(given: ModelOrFit, procedure: str) -> "LoweredModel":
        model = model_of(given, procedure)
        if is_traced(model):
            raise InputError(
                f"{procedure} needs concrete values. Call it outside jit, grad or vmap."
            )
        for each in parameters_of(model):
            # An autoregression that is not stationary still has roots and responses.
            noise = each.constraint if isinstance(each.constraint, Covariance) else None
            if noise and (problem := noise.violation(np.asarray(each.value))):
                raise InputError(f"In {', '.join(each.names[:6]) or 'a covariance'}: {problem}.")
        levels, form = lower_at(model)
        if levels.varies:
            raise InputError(
                f"{procedure} needs matrices that are constant over time, and those of "
                f"{model.title()} vary. Pass a part of it that is constant."
            )
        if not all(
            np.isfinite(each).all() for each in (*Realisation.of(levels, False), levels.noise_cov)
        ):
            check_values(model)
            raise InputError(f"The matrices of {model.title()} are not finite at these values.")
        default = ("y",) if model.n_series == 1 else [f"y{i + 1}" for i in range(model.n_series)]
        names = data_of(given).series_names if isinstance(given, Fit) else None
        return LoweredModel(model, tuple(names or default), levels, form)

    @property
    def differences(self) -> list[np.ndarray]:
        """The polynomials that the model itself applies to each series."""
        return [np.array(each) for each in self.form.difference or [(1.0,)] * len(self.names)]

    def facts(self) -> dict[str, str]:
        return {"Model": self.model.title(), "Series": ", ".join(self.names)}


def lower_at(model: LinearModel, inputs: Any = 0.0) -> tuple[System, System]:
    """The system in levels and its form, with the inputs held at these values."""
    return _lower(model, np.zeros((2, len(model.input_names or ()))) + inputs)


class Stationary(NamedTuple):
    """`differences(B) y / units` as a stationary process."""

    process: Realisation
    units: Float[np.ndarray, " m"]
    differences: tuple[np.ndarray, ...]


def stationary_part(lowered: LoweredModel) -> Stationary:
    """The series after the model's differences, and the fewest more that make each stationary."""
    process, units = Realisation.of(lowered.form).in_natural_units()
    roots = np.linalg.eigvals(process.transition)
    unit = on_circle(process.transition, roots)
    if (explosive := (np.abs(roots) > 1) & ~unit).any():
        raise InputError(
            f"{lowered.model.title()} has an explosive root, of modulus "
            f"{np.abs(roots[explosive]).max():.6g}, so no difference of it has moments."
        )
    if not unit.any():
        return Stationary(process, units, tuple(lowered.differences))
    matrix, basis, count = schur(
        process.transition, sort=lambda x, y: unit[np.abs(roots - complex(x, y)).argmin()]
    )
    seen = process.observation @ basis
    more = [_annihilator(matrix[:count, :count], row[:count]) for row in seen]
    table = by_series([each.tolist() for each in more])
    degree, (width, noises) = len(table) - 1, process.obs_noise.shape

    # The first responses of the differences pass down a shift register. The later ones come from
    # the stationary states alone, since the polynomials annihilate the others.
    psi = process.responses(degree)
    head = np.array([(table[: k + 1, :, None] * psi[k::-1]).sum(axis=0) for k in range(degree + 1)])
    tail = np.zeros(seen.shape)
    for row in table:
        tail = tail @ matrix + row[:, None] * seen
    first = degree * width
    size = first + len(matrix) - count
    whole = np.eye(width + size, size)
    whole[first : first + width, first:] = tail[:, count:]
    whole[first + width :, first:] = matrix[count:, count:]
    loading = np.vstack([head[1:].reshape(first, noises), basis[:, count:].T @ process.state_noise])
    products = tuple(np.convolve(*pair) for pair in zip(lowered.differences, more, strict=True))
    return Stationary(Realisation(whole[width:], whole[:width], loading, head[0]), units, products)


def _annihilator(matrix: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The shortest polynomial that takes the free motion of these states out of `row @ x`."""
    basis = reachable(matrix.T, row[:, None])
    roots = np.linalg.eigvals(basis.T @ matrix @ basis)
    # Multiplying out roots that lie round the circle overflows the digits. Interpolation does not.
    points = np.exp(-2j * np.pi * np.arange(len(roots) + 1) / (len(roots) + 1))
    polynomial = np.fft.ifft((1 - roots[:, None] * points).prod(axis=0)).real
    # Adding zero turns -0.0 into 0.0.
    return (
        np.where(np.abs(polynomial - polynomial.round()) < 1e-9, polynomial.round(), polynomial)
        + 0.0
    )


def written(polynomial: np.ndarray) -> str:
    """A difference polynomial, as far as possible as a product of `(1 - B^s)`."""
    rest, factors = np.asarray(polynomial, float), []
    for lag in range(len(rest) - 1, 0, -1):
        power = 0
        while len(rest) > lag:
            padded = np.pad(rest, (0, -len(rest) % lag))
            quotient = padded.reshape(-1, lag).cumsum(axis=0).ravel()[: len(rest)]
            if np.abs(quotient[-lag:]).max() > 1e-9:
                break
            rest, power = quotient[:-lag], power + 1
        if power:
            factors.append(f"(1 - {_power(lag)})" + (f"^{power}" if power > 1 else ""))
    terms = [_term(c, lag) for lag, c in enumerate(rest.tolist()) if lag and abs(c) > 1e-9]
    return "".join(reversed(factors)) + (f"(1{''.join(terms)})" if terms else "")


def _term(coefficient: float, lag: int) -> str:
    sign, size = "+" if coefficient > 0 else "-", abs(coefficient)
    return f" {sign} {size:.6g} {_power(lag)}" if abs(size - 1) > 1e-9 else f" {sign} {_power(lag)}"


def _power(lag: int) -> str:
    return "B" if lag == 1 else f"B^{lag}"


def differencing_note(names: Sequence[str], differences: Sequence[np.ndarray]) -> str:
    """Which series a result is about."""
    if max(map(len, differences)) == 1:
        return "The series are not differenced."
    pairs = zip(differences, names, strict=True)
    listed = ", ".join(f"{written(each)} {name}".strip() for each, name in pairs)
    return f"This is for the stationary series {listed}."
