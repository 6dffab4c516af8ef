"""The components that repeat: seasonals and cycles."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.composition.rational import joined
from ssjax.core.constraints import Constraint
from ssjax.core.errors import InputError
from ssjax.core.limits import check_size, check_states
from ssjax.core.parameters import Parameter, parameter
from ssjax.core.polynomials import Polynomial, is_whole, tidied
from ssjax.core.precision import as_leaf, epsilon
from ssjax.core.system import Companion, Dense, Start, System, Transition
from ssjax.models.abilities import Footprint, HasFootprint, HasNotes, HasSeason, register
from ssjax.models.arguments import Numbers, Order, as_order, lag_list, largest_lag
from ssjax.models.components.base import Component, one_variance, part_name, scalar_form
from ssjax.models.names import Names, NamesStates
from ssjax.models.starts.spectra import SpectralForm, Term, power


class Rotations(Transition):
    """Pairs of states, each turned by the matrix `[[cos, sin], [-sin, cos]]`."""

    cos: Float[Array, " pairs"]
    sin: Float[Array, " pairs"]

    @property
    def size(self) -> int:
        return 2 * self.cos.shape[-1]

    def __matmul__(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        pairs = columns.reshape(self.size // 2, 2, columns.shape[1])
        swapped = pairs[:, ::-1] * np.array([[1.0], [-1.0]])
        turned = self.cos[:, None, None] * pairs + self.sin[:, None, None] * swapped
        return turned.reshape(columns.shape)

    def dense(self) -> Float[Array, "n n"]:
        return self @ jnp.eye(self.size)


@register
class Seasonal(Component, HasSeason, HasFootprint, NamesStates):
    r"""A seasonal pattern that changes slowly, from a diffuse start.

    In the dummy form, `period` consecutive effects sum to white noise. In the trigonometric form
    the effect is a sum of waves at the frequencies $\lambda_j = 2\pi j / s$,

    $$\begin{pmatrix}\gamma_j \\ \gamma_j^*\end{pmatrix}_{t+1} = \begin{pmatrix}\cos\lambda_j &
    \sin\lambda_j \\ -\sin\lambda_j & \cos\lambda_j\end{pmatrix}
    \begin{pmatrix}\gamma_j \\ \gamma_j^*\end{pmatrix}_t + \omega_{j,t}$$

    with one state only at $\lambda_j = \pi$. Every noise has the variance `seasonal.sigma2`.

    Args:
        period: $s$. In the trigonometric form it need not be whole.
        form: "dummy" or "trig". By default "dummy", unless the period or `harmonics` rule it out.
        harmonics: how many waves, or a list of their $j$. By default all, up to $s / 2$.
        stochastic: if false, the pattern is fixed but unknown, and there is no parameter.
        sigma2: the variance.
        name: the name of the part, and the stem of its parameter's name.

    >>> import ssjax as sj
    >>> (sj.Seasonal(7, name="week") + sj.Seasonal(365.25, harmonics=3, name="year")).params
    {'week.sigma2': 1.0, 'year.sigma2': 1.0}
    """

    _sigma2: Parameter
    period: float = eqx.field(static=True)
    # None in the dummy form.
    harmonics: tuple[int, ...] | None = eqx.field(static=True)
    _name: str = eqx.field(static=True)

    component: ClassVar[str] = "seasonal"

    def __init__(
        self,
        period: float,
        form: str | None = None,
        *,
        harmonics: Order | None = None,
        stochastic: bool = True,
        sigma2: Numbers = 1.0,
        name: str = "seasonal",
    ) -> None:
        if not isinstance(period, int | float | np.number) or not 2 <= period < math.inf:
            raise InputError(f"The seasonal period is {period!r}. Give a number, 2 or more.")
        if form not in (None, "dummy", "trig"):
            raise InputError(f"The seasonal form is {form!r}. Give 'dummy' or 'trig'.")
        if harmonics is None:
            check_states(int(period) - 1)
        check_size(int(period), 2**53, "The seasonal period is {}", "Give a shorter one.")
        whole = float(period).is_integer()
        self.period, self.harmonics = int(period) if whole else float(period), None
        if form == "dummy" and not (whole and harmonics is None):
            raise InputError(
                f"A dummy seasonal needs a whole period and has no harmonics, but these are "
                f"{period} and {harmonics}. Use form='trig'."
            )
        most = int(period // 2)
        if isinstance(harmonics, int | np.integer):
            check_states(2 * min(int(harmonics), most))
        if form == "trig" or not whole or harmonics is not None:
            if largest_lag(harmonics) <= most:
                self.harmonics = lag_list(most if harmonics is None else harmonics, "harmonics")
            if not self.harmonics:
                raise InputError(
                    f"harmonics is {harmonics!r}, but a period of {period} has 1 to {most}."
                )
            check_states(2 * len(self.harmonics))
        self._name = part_name(name)
        self._sigma2 = one_variance(sigma2, f"{name}.sigma2", stochastic)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        transition: Transition
        observation: np.ndarray
        if self.harmonics is None:
            size = int(self.period) - 1
            transition = Companion(-jnp.ones((size, 1)), size)
            observation, loading = np.eye(1, size), np.eye(size, 1)
        else:
            angles = _angles(self.period, self.harmonics)
            paired = angles[angles < np.pi]
            last = Dense(-jnp.eye(len(angles) - len(paired)))
            transition = joined([Rotations(jnp.cos(paired), jnp.sin(paired)), last])
            size = transition.size
            observation, loading = 1.0 - np.arange(size)[None] % 2, np.eye(size)
        cov = self._sigma2.value * jnp.eye(loading.shape[1])
        difference, ma = _seasonal_polynomials(self.period, self.harmonics)
        return System(
            transition,
            jnp.asarray(observation),
            jnp.asarray(loading),
            jnp.zeros((1, len(cov))),
            cov,
            start=Start(jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size)),
            differenced=scalar_form([1.0], ma, cov, difference) if difference else None,
        )

    def count_states(self) -> int:
        if self.harmonics is None:
            return int(self.period) - 1
        # A wave of period 2 needs only one state.
        return sum(1 if 2 * each == self.period else 2 for each in self.harmonics)

    def names(self, part: str | None) -> Names:
        name, count = part or self._name, self.count_states()
        if self.harmonics is None:
            return Names((name, *(f"{name}.{at}" for at in range(1, count))), (name,))
        waves = tuple(f"{name}.{kind}{each}" for each in self.harmonics for kind in ("cos", "sin"))
        return Names(waves[:count], waves[:count])

    def season(self) -> float:
        return self.period

    def footprint(self) -> Footprint:
        """In closed form, as the system of many harmonics takes seconds to build."""
        states = self.count_states()
        noises = 1 if self.harmonics is None else states
        return Footprint(1 + 4 * states, 4 * states, 2 * noises + 1)

    def spectral_form(self) -> SpectralForm:
        difference, ma = _seasonal_polynomials(self.period, self.harmonics)
        if difference is not None and is_whole(difference):
            return SpectralForm(
                difference, lambda values, z: values.sum() * power(ma, z).sum(axis=1)
            )
        angles = _angles(self.period, self.harmonics or ())

        def spectrum(values: np.ndarray, z: np.ndarray) -> np.ndarray:
            return values.sum() * sum(_cycle_spectrum(angle, 1.0, z) for angle in angles)

        def terms(exog: np.ndarray, values: np.ndarray) -> list[Term]:
            phases = np.arange(len(exog)) * angles[:, None]
            waves = np.concatenate([np.cos(phases), np.sin(phases[angles < np.pi])])
            return [Term(None, wave) for wave in waves]

        return SpectralForm((1.0,), spectrum, terms)

    def _keywords(self) -> dict[str, Any]:
        harmonics = None if self.harmonics is None else as_order(self.harmonics)
        return {
            "period": self.period,
            "form": None if self.harmonics is None else "trig",
            "harmonics": None if harmonics == self.period // 2 else harmonics,
            "stochastic": bool(self._sigma2.entries),
        }


def _angles(period: float, harmonics: tuple[int, ...]) -> np.ndarray:
    return np.pi * (2 * np.array(harmonics) / period)


@functools.lru_cache(maxsize=64)
def _seasonal_polynomials(
    period: float, harmonics: tuple[int, ...] | None
) -> tuple[Polynomial | None, Float[np.ndarray, "lags noises"]]:
    """The polynomial that makes the seasonal a moving average, if usable, and that average."""
    if harmonics is None:
        return (1.0,) * int(period), np.array([[0.0], [1.0]])
    angles = _angles(period, harmonics)
    size = len(angles) + int((angles < np.pi).sum())
    difference: Polynomial | None = (1.0,) * (size + 1)
    if size + 1 != period:
        # Multiplying values on the circle avoids the huge coefficients of the partial products.
        z = np.exp(-2j * np.pi * np.arange(size + 1) / (size + 1))[:, None]
        with np.errstate(all="ignore"):
            factors = np.where(angles < np.pi, 1 - 2 * np.cos(angles) * z + z**2, 1 + z)
            difference = tidied(np.fft.ifft(factors.prod(axis=1)).real)
    if difference is None:
        return None, np.zeros((0, size))
    phases = angles[:, None] * np.arange(size)
    responses = np.stack([np.cos(phases), np.sin(phases)], axis=1).reshape(-1, size)[:size]
    later = np.column_stack([np.convolve(difference, each)[:size] for each in responses])
    return difference, np.vstack([np.zeros(size), later])


def _resolvable(damping: float, z: np.ndarray) -> float:
    """The damping, lowered so that the spectrum has no peak narrower than the grid."""
    return min(damping, max(1 - 2 / len(z), 0.9))


def _cycle_spectrum(angle: float, damping: float, z: np.ndarray) -> np.ndarray:
    """For noises of unit variance."""
    root = _resolvable(damping, z) * np.exp(1j * angle)
    return 0.5 / np.abs(1 - root * z) ** 2 + 0.5 / np.abs(1 - root.conjugate() * z) ** 2


@dataclasses.dataclass(frozen=True)
class _ByFrequency(Constraint):
    """A period, searched for by its frequency.

    The likelihood is even and periodic in that, so periods of 2 and infinity are ordinary optima.
    """

    def constrain(self, free: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        if bijective:
            return 2 + jnp.exp(free)
        return 2 * np.pi / jnp.maximum(jnp.abs((free + np.pi) % (2 * np.pi) - np.pi), epsilon())

    def unconstrain(self, values: Float[Array, " k"], bijective: bool) -> Float[Array, " k"]:
        return jnp.log(values - 2) if bijective else 2 * np.pi / values

    def map_curvature(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.cos(free) / jnp.sin(free)


@register
class Cycle(Component, HasNotes, NamesStates):
    r"""A stochastic cycle of frequency $\lambda = 2\pi / \text{period}$.

    $$\begin{pmatrix}\psi \\ \psi^*\end{pmatrix}_{t+1} = \rho \begin{pmatrix}\cos\lambda &
    \sin\lambda \\ -\sin\lambda & \cos\lambda\end{pmatrix}
    \begin{pmatrix}\psi \\ \psi^*\end{pmatrix}_t + \kappa_t, \qquad
    \operatorname{var} \kappa_t = \sigma^2 I$$

    The parameters are `cycle.period`, `cycle.damping` ($\rho$) and `cycle.variance`, which is that
    of $\psi$ itself, $\sigma^2 / (1 - \rho^2)$. So $\rho = 1$ is a fixed wave, which can be
    estimated. A cycle that is not damped has `cycle.period` and `cycle.sigma2`.

    Args:
        period, damping: values. `fit` tries several periods; use `fix` to hold one, or `bound` to
            keep it within a range.
        damped: if false, $\rho$ is 1 and the start is diffuse.
        variance, sigma2: the value of one or the other. By default the parameter is 1.
        name: the name of the part, and the stem of its parameters' names.

    >>> import ssjax as sj
    >>> sj.Cycle(20.0, 0.5, sigma2=3.0).bound({"cycle.period": (6, 40)}).params
    {'cycle.period': 20.0, 'cycle.damping': 0.5, 'cycle.variance': 4.0}
    """

    _period: Parameter
    _damping: Parameter
    _variance: Parameter
    _name: str = eqx.field(static=True)

    component: ClassVar[str] = "cycle"

    def __init__(
        self,
        period: Numbers = 10.0,
        damping: Numbers | None = None,
        *,
        damped: bool = True,
        variance: Numbers | None = None,
        sigma2: Numbers | None = None,
        name: str = "cycle",
    ) -> None:
        if not damped and not (damping is None and variance is None):
            raise InputError(
                f"{name} is not damped, so it has no damping or variance. Give sigma2."
            )
        if not (variance is None or sigma2 is None):
            raise InputError(f"{name} is given both variance and sigma2. Give one.")
        self._name = part_name(name)
        self._period = parameter(period, f"{name}.period", lower=2.0, constraint=_ByFrequency())
        self._damping = parameter(1.0, [None])
        if damped:
            damping = 0.9 if damping is None else damping
            self._damping = parameter(damping, f"{name}.damping", role="lag", lower=0.0, upper=1.0)
        if damped and sigma2 is not None:
            with np.errstate(all="ignore"):
                variance = as_leaf(sigma2, f"{name}.sigma2") / (1 - self._damping.value**2)
        value, label = (variance, "variance") if damped else (sigma2, "sigma2")
        self._variance = one_variance(1.0 if value is None else value, f"{name}.{label}")

    def names(self, part: str | None) -> Names:
        pair = (part or self._name, f"{part or self._name}.1")
        return Names(pair, pair)

    def _system(self, exog: Float[Array, "time r"]) -> System:
        period, rho = (jnp.reshape(each.value, ()) for each in (self._period, self._damping))
        cos, sin = rho * jnp.cos(2 * np.pi / period), rho * jnp.sin(2 * np.pi / period)
        cov = self._variance.value * jnp.eye(2)
        start, form = Start(jnp.zeros(2), jnp.zeros((2, 2)), jnp.eye(2)), None
        if self._damping.entries:
            start, cov = Start(jnp.zeros(2), cov), cov * (1 - rho**2)
            form = scalar_form([1.0, -2 * cos, rho**2], [[0, 0], [1, 0], [-cos, sin]], cov, (1.0,))
        transition, direct = Rotations(cos[None], sin[None]), jnp.zeros((1, 2))
        return System(
            transition, jnp.eye(1, 2), jnp.eye(2), direct, cov, start=start, differenced=form
        )

    def count_states(self) -> int:
        return 2

    def spectral_form(self) -> SpectralForm:
        (entry,), damped = self._period.entries, bool(self._damping.entries)

        def spectrum(values: np.ndarray, z: np.ndarray) -> np.ndarray:
            damping = _resolvable(values[1] if damped else 1.0, z)
            sigma2 = values[-1] * (1 - damping**2) if damped else values[-1]
            return sigma2 * _cycle_spectrum(2 * np.pi / values[0], damping, z)

        def shapes(series: np.ndarray) -> np.ndarray:
            shortest = 1.05 * entry.lower
            longest = min(entry.upper / 1.05, max(len(series) / 2, 2 * shortest))
            broad = [self._period.value.item(), *np.geomspace(shortest, longest, 12)]
            sharp = _peaks(series, entry.lower, entry.upper)[:3]
            pairs = [(period, 0.85) for period in broad] + [(period, 0.98) for period in sharp]
            return np.array(
                [[period, rho, 1.0] if damped else [period, 1.0] for period, rho in pairs]
            )

        return SpectralForm((1.0,), spectrum, shapes=shapes)

    def _keywords(self) -> dict[str, Any]:
        return {"damped": bool(self._damping.entries)}

    def notes(self) -> list[str]:
        if not 2.001 < self._period.value.item() < 1e5:
            return [
                f"{self._period.names[0]} is at an end of its range, where the cycle is a "
                "first-order autoregression, and the usual standard errors do not apply."
            ]
        return []


def _peaks(series: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """The periods in a range at which the periodogram peaks, the highest first."""
    size = 8 * max(len(series), 1)
    heights = np.abs(np.fft.rfft(np.nan_to_num(series), size))
    tops = 1 + np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
    periods = size / tops[np.argsort(-heights[tops])]
    return periods[(shortest < periods) & (periods < longest)]
