"""Conditional covariances of several series."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypedDict, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssjax.core.arguments import choice, whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_coefficients, check_numbers
from ssjax.core.parameters import (
    Entry,
    Parameter,
    Role,
    check_bounds,
    covariance_parameter,
    map_entries,
    parameter,
    table_of,
    values_of,
    with_values,
)
from ssjax.core.precision import AnyArray, as_leaf, is_traced, namespace, placed
from ssjax.kernels.volatility.recursions import (
    Correlated,
    Dependence,
    Recursion,
    Vech,
    by_lag,
    unvech,
    vech,
    vech_indices,
)
from ssjax.models.abilities import HasTwins, register
from ssjax.models.arguments import Numbers, Order, largest_lag
from ssjax.models.base import Model
from ssjax.models.vector.varmax import VARMAX
from ssjax.models.volatility.base import VolatilityModel, lag_shares
from ssjax.models.volatility.constraints import Correlation, StickBreaking, Threshold
from ssjax.models.volatility.errors import Errors
from ssjax.models.volatility.garch import GARCH, GJR, UnivariateModel
from ssjax.models.volatility.mean import Mean

_FORMS = {
    "diagonal": "Diagonal vech GARCH",
    "full": "Vech GARCH",
    "bekk": "BEKK",
    "diagonal_bekk": "Diagonal BEKK",
    "scalar_bekk": "Scalar BEKK",
    "ccc": "CCC-GARCH",
    "dcc": "DCC-GARCH",
    "adcc": "ADCC-GARCH",
}
_BY_SERIES = ("ccc", "dcc", "adcc")
_WEIGHTS = {"dcc.alpha": 0.03, "dcc.beta": 0.92, "dcc.gamma": 0.02}


class SquaresVARMA(NamedTuple):
    """`vech(e e') = vech(cov) + N`, with `(I - ar_1 B - ...) N = (I + ma_1 B + ...) v`."""

    cov: Float[np.ndarray, "m m"]
    ar: Float[np.ndarray, "p k k"]
    ma: Float[np.ndarray, "q k k"]


def _array(value: Any, name: str, shape: tuple[int, ...], unit: np.ndarray) -> Any:
    """An argument in its shape. A number multiplies `unit`, and one lag needs no axis."""
    value = as_leaf(value, name)
    if value.ndim == 0:
        return value * unit
    if value.shape != shape and (1, *value.shape) != shape and (value.size or unit.size):
        raise InputError(f"{name} has shape {value.shape}. Give a number, or the shape {shape}.")
    return value.reshape(shape)


def _check_symmetric(value: Any, name: str) -> None:
    if not is_traced(value) and not np.allclose(value, value.mT, rtol=1e-8, atol=0):
        raise InputError(
            f"{name} is {value.tolist()}, which is not symmetric. Give both triangles."
        )


def _named(
    value: Any, stems: Sequence[str], role: Role, symmetric: bool, bounded: bool
) -> Parameter:
    """A number, vector or matrix for each stem. If `bounded`, its diagonal is at least zero."""
    shape = value.shape[1:]
    cells = list(zip(*vech_indices(shape[0]), strict=True) if symmetric else np.ndindex(shape))
    entries = tuple(
        Entry(
            f"{stem}[{','.join(map(str, cell))}]" if cell else stem,
            int(np.ravel_multi_index((at, *cell), value.shape)),
            role,
            0.0 if bounded and cell[0] == cell[-1] else -np.inf,
        )
        for at, stem in enumerate(stems)
        for cell in cells
    )
    built = Parameter(value, entries, value.shape)
    if symmetric:
        _check_symmetric(value, stems[0] if stems else "")
    if not is_traced(value):
        check_bounds(entries, np.asarray(built.named()))
    return built


def _as_vech(factors: Float[Array, "lags m m"]) -> Float[Array, "lags k k"]:
    """For each `A`, the matrix that takes `vech X` to `vech(A' X A)`."""
    rows, columns = vech_indices(factors.shape[-1])
    left, right = factors.mT[:, rows], factors.mT[:, columns]
    mirrored = left[..., columns] * right[..., rows]
    return left[..., rows] * right[..., columns] + mirrored * (rows != columns)


def _check_size(size: int, form: str, reach: int) -> None:
    pairs = size * (size + 1) // 2
    each = {"full": pairs**2, "diagonal": size**2, "bekk": size**2}.get(form, size)
    check_coefficients(size**2 + 2 * reach * each)
    if form == "bekk":
        check_numbers(2 * reach * pairs**2, "The recursion", "Use fewer series, or form='dcc'.")


def _integrated_cells(integrated: Any, form: str, size: int) -> Bool[np.ndarray, "m *m"]:
    """Which series, or which elements of the covariance, have a unit root."""
    mask, shape = np.asarray(integrated), (size,) if form in _BY_SERIES else (size, size)
    is_whole = mask.ndim == 0
    if mask.dtype != bool or not (is_whole or (mask.shape == shape and (mask == mask.T).all())):
        kind = "one for each series" if len(shape) == 1 else "a symmetric matrix of them"
        raise InputError(f"integrated is {integrated!r}. Give True, False or {kind}.")
    if mask.any() and "bekk" in form and not (form == "scalar_bekk" and mask.all()):
        raise InputError(
            f"The form {form!r} cannot have these unit roots. Use form='diagonal', or "
            "form='scalar_bekk' with integrated=True."
        )
    return np.broadcast_to(mask, shape)


def _correlation(corr: Any, size: int) -> Parameter:
    corr = as_leaf(0.0 if corr is None else corr, "corr")
    if corr.ndim:
        _check_symmetric(corr := _array(corr, "corr", (size, size), np.eye(size)), "corr")
        if not is_traced(corr) and not np.allclose(corr.diagonal(), 1.0):
            raise InputError(f"corr has the diagonal {corr.diagonal().tolist()}. Give ones.")
    below = np.tril_indices(size, -1)
    names = [f"corr[{i},{j}]" for i, j in np.transpose(below).tolist()]
    values = (corr * np.ones((size, size)))[below]
    return parameter(values, names, lower=-1.0, upper=1.0, constraint=Correlation(size))


def _dynamics(dcc: Any, is_asymmetric: bool) -> Parameter:
    names = list(_WEIGHTS)[: 2 + is_asymmetric]
    values = [_WEIGHTS[name] for name in names] if dcc is None else dcc
    limit = StickBreaking((1.0, 1.0, 0.5)) if is_asymmetric else StickBreaking()
    return parameter(values, names, role="lag", lower=0.0, upper=1.0, constraint=limit)


def _with_gamma(alpha: Parameter, gamma: Parameter) -> Parameter:
    """Both as one array, since each `alpha + gamma` has a bound."""
    value = namespace(alpha.value, gamma.value).concatenate([alpha.value, gamma.value])
    moved = (each._replace(position=each.position + alpha.value.size) for each in gamma.entries)
    return Parameter(value, (*alpha.entries, *moved), value.shape, Threshold())


# Building a model takes as long as fitting a margin, so these two are remembered.
@functools.lru_cache(maxsize=32)
def _usual_mean(size: int, mean: bool | None) -> Mean:
    return Mean.unchecked(VARMAX(size, (0, 0, 0), mean=mean))


@functools.lru_cache(maxsize=32)
def _margin(
    kind: str,
    lags: tuple[tuple[int, ...], ...],
    mean: bool,
    integrated: bool,
    presample: str | float,
    entries: tuple[Entry, ...],
) -> UnivariateModel:
    """A model of one series, whose parameters are restricted as these `entries` are."""
    (arch, garch), given = map(list, lags), iter(entries)
    if kind == "gjr":
        model: UnivariateModel = GJR(arch, garch, mean=mean, presample=presample)
    else:
        model = GARCH(arch, garch, mean=mean, presample=presample, integrated=integrated)

    def restricted(own: Entry) -> Entry:
        other = next(given)
        return own._replace(lower=other.lower, upper=other.upper, fixed=other.fixed, tie=other.tie)

    return map_entries(restricted, model)


class _Options(TypedDict, total=False):
    form: str
    integrated: bool | Numbers
    mean: Model | bool | Numbers | None
    dist: str
    presample: str | Numbers
    nu: Numbers | None


@register
class VectorGARCH(VolatilityModel, HasTwins):
    r"""Several series whose errors $e_t$ have the conditional covariance $H_t$.

    With one lag of each kind, the forms are

    - "diagonal": $H_t = \Omega + A \circ e_{t-1} e_{t-1}' + B \circ H_{t-1}$, element by element;
    - "full": $\text{vech} H_t = \text{vech}\,\Omega + A\,\text{vech}(e_{t-1} e_{t-1}')
      + B\,\text{vech} H_{t-1}$, where vech stacks the columns of the lower triangle;
    - "bekk": $H_t = \Omega + A' e_{t-1} e_{t-1}' A + B' H_{t-1} B$;
    - "diagonal_bekk", "scalar_bekk": the same, where $A$ and $B$ are diagonal, or numbers;
    - "ccc": a GARCH variance for each series and a constant correlation $R$;
    - "dcc": the same, with the correlations of $Q_t = (1-a-b) R + a z_{t-1} z_{t-1}' + b Q_{t-1}$;
    - "adcc": $Q_t$ also gains $g (n_{t-1} n_{t-1}' - N)$, where $n = \min(z, 0)$ and $N$ is the
      mean of $n n'$ under the correlation $R$.

    The BEKK forms, "ccc" and "dcc" are positive definite by construction. In the others the
    log-likelihood is minus infinity wherever some $H_t$ is not. The parameters are those of the
    mean, then `omega[i,j]`, `alpha.L1[i,j]` and `beta.L1[i,j]` (with one index or none where that
    is enough), `corr[i,j]`, `dcc.alpha`, `dcc.beta`, `dcc.gamma` and `nu`.

    The last three forms can also be fitted with `objective="two_step"` or `"composite"`, which
    serve for many series.

    Args:
        n_series: the number of series.
        mean: a model such as `VARMAX(2, (1, 0, 0))`; by default a constant for each series.
        arch, garch, dist, presample: as in `GARCH`. "t" is the multivariate t.
        margins: "gjr" gives each series of the last three forms the asymmetry `gamma.L1[i]`.
        integrated: IGARCH, where the last $B$ is the identity less the other coefficients. A
            symmetric matrix of booleans, or one for each series in the last three forms, chooses
            the elements that are integrated.
        omega, alpha, gamma, beta: values. All but `omega` have the lags first if there are several.
            A number is the same for every series, and for several lags is their total.
        corr, dcc, nu: values of $R$, $(a, b)$ or $(a, b, g)$, and the degrees of freedom.

    >>> import ssjax as sj
    >>> list(sj.VectorGARCH(2, garch=0, form="ccc", mean=False).params)
    ['omega[0]', 'omega[1]', 'alpha.L1[0]', 'alpha.L1[1]', 'corr[1,0]']
    """

    _form: str = eqx.field(static=True)
    _margins: str = eqx.field(static=True)
    # The flat positions of the integrated series or elements.
    _unit_roots: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        n_series: int,
        arch: Order = 1,
        garch: Order = 1,
        *,
        form: str = "diagonal",
        mean: Model | bool | Numbers | None = None,
        dist: str = "normal",
        margins: str = "garch",
        integrated: bool | Numbers = False,
        presample: str | Numbers = "sample",
        omega: Numbers = 0.1,
        alpha: Numbers | None = None,
        gamma: Numbers | None = None,
        beta: Numbers | None = None,
        corr: Numbers | None = None,
        dcc: Numbers | None = None,
        nu: Numbers | None = None,
    ) -> None:
        size = whole_number(n_series, "n_series", 2)
        choice(form, "form", list(_FORMS))
        choice(margins, "margins", ("garch", "gjr"))
        for name, is_given, forms in (
            ("corr", corr is not None, _BY_SERIES),
            ("dcc", dcc is not None, _BY_SERIES[1:]),
            ("margins", margins != "garch", _BY_SERIES),
        ):
            if is_given and form not in forms:
                raise InputError(f"{name} was given, but the form {form!r} has none. Leave it out.")
        if gamma is not None and margins != "gjr":
            raise InputError("gamma was given for GARCH margins. Add margins='gjr', or omit it.")
        _check_size(size, form, max(largest_lag(arch), largest_lag(garch)))
        if isinstance(mean, Model | str):
            checked = Mean.of(mean, size)
        elif mean is None or isinstance(mean, bool):
            checked = _usual_mean(size, mean)
        else:
            checked = Mean.unchecked(VARMAX(size, (0, 0, 0), mean=mean))
        errors = Errors.of(choice(dist, "dist", ("normal", "t")), nu, None)
        self._build_shared(checked, arch, garch, errors, presample)
        self._form, self._margins = form, margins
        self._unit_roots = tuple(np.flatnonzero(_integrated_cells(integrated, form, size)).tolist())
        if self._unit_roots and (
            not self._garch or margins == "gjr" or self._rule == "unconditional"
        ):
            raise InputError(
                "An integrated model needs a lagged variance and GARCH margins, and has no "
                "unconditional variance. Change garch, margins or presample."
            )
        self._variance = self._arrays(omega, alpha, gamma, beta)
        if form in _BY_SERIES:
            self._variance += (_correlation(corr, size),)
        if form in _BY_SERIES[1:]:
            self._variance += (_dynamics(dcc, form == "adcc"),)

    @property
    def _integrated(self) -> Bool[np.ndarray, "m *m"]:
        shape = (self.n_series,) * (1 if self.has_margins else 2)
        return np.isin(np.arange(np.prod(shape)), self._unit_roots).reshape(shape)

    @property
    def _implied(self) -> Bool[np.ndarray, "..."]:
        """The elements of the last lag's `beta` that follow from the other coefficients."""
        mask = self._integrated
        if self._form == "full":
            return np.tile(vech(mask)[:, None], len(vech(mask)))
        return np.array(mask.all()) if "bekk" in self._form else mask

    def _unit(self) -> Float[np.ndarray, "..."]:
        """The coefficients of one lag that leave a covariance as it is."""
        size = self.n_series
        if self._form in ("full", "bekk"):
            return np.eye(size if self._form == "bekk" else size * (size + 1) // 2)
        return np.ones({"diagonal": (size, size), "scalar_bekk": ()}.get(self._form, (size,)))

    def _arrays(
        self, omega: Any, alpha: Any, gamma: Any, beta: Any, late: bool = False
    ) -> tuple[Parameter, ...]:
        """`omega`, `alpha` with any `gamma`, and `beta`."""
        size, form, by_series = self.n_series, self._form, self.has_margins
        unit, power = np.ones(size) if by_series else np.eye(size), 0.5 if "bekk" in form else 1.0
        omega = _array(omega, "omega", unit.shape, unit)
        if "bekk" in form:
            _check_symmetric(omega, "omega")
            omega = covariance_parameter(omega, "omega")
        else:
            omega = _named(omega[None], ["omega"], "", not by_series, form != "full")

        def lagged(name: str, lags: tuple[int, ...], value: Any, total: float) -> Parameter:
            units = np.multiply.outer(lag_shares(lags, late) ** power, self._unit())
            value = _array(total**power if value is None else value, name, units.shape, units)
            # Off its diagonal a dense matrix has the units of ratios of the series, unlike a "lag".
            role: Role = "" if form in ("full", "bekk") else "lag"
            is_bounded = name != "gamma" and (by_series or form == "diagonal")
            stems = [f"{name}.L{lag}" for lag in lags]
            return _named(value, stems, role, form == "diagonal", is_bounded)

        alpha, beta = (
            lagged("alpha", self._arch, alpha, 0.1),
            lagged("beta", self._garch, beta, 0.8),
        )
        if self._margins == "gjr":
            alpha = _with_gamma(alpha, lagged("gamma", self._arch, gamma, 0.0))
        if self._unit_roots:
            is_implied = np.zeros(beta.shape, bool)
            is_implied[-1] = self._implied
            kept = tuple(each for each in beta.entries if not is_implied.flat[each.position])
            alpha, beta = map(self._below_one, (alpha, Parameter(beta.value, kept, beta.shape)))
        return omega, alpha, beta

    def _below_one(self, weights: Parameter) -> Parameter:
        """Those of an integrated variance leave something for its last `beta`."""
        is_implied = np.broadcast_to(self._implied, weights.shape)
        return map_entries(
            lambda e: e._replace(upper=1.0) if e.lower == 0 and is_implied.flat[e.position] else e,
            weights,
        )

    @property
    def has_margins(self) -> bool:
        """Whether each series has a variance of its own, as in "ccc", "dcc" and "adcc"."""
        return self._form in _BY_SERIES

    @classmethod
    def from_varma(
        cls, cov: Numbers, ar: Numbers, ma: Numbers = (), **options: Unpack[_Options]
    ) -> Self:
        r"""The vech model whose squared errors follow a VARMA process; see `to_varma`.

        The form is "diagonal" if every matrix is, unless `form="full"`. Elements whose own
        autoregression has a unit root are `integrated`. `options` are those of the constructor.

        >>> import numpy as np, ssjax as sj
        >>> model = sj.VectorGARCH.from_varma(np.eye(2), [0.75 * np.eye(3)], [-0.5 * np.eye(3)])
        >>> [model.params[f"{name}[1,1]"] for name in ("omega", "alpha.L1", "beta.L1")]
        [0.25, 0.25, 0.5]
        """
        level = as_leaf(cov, "cov")
        if level.ndim != 2 or level.shape[0] != level.shape[1]:
            raise InputError(f"cov has shape {level.shape}. Give a square matrix.")
        _check_symmetric(level, "cov")
        count, stacks = len(vech(level)), []
        for name, value in (("ar", as_leaf(ar, "ar")), ("ma", as_leaf(ma, "ma"))):
            if value.size and value.shape[-2:] != (count, count):
                raise InputError(
                    f"{name} has shape {value.shape}. Give lags by {count} by {count}."
                )
            stacks.append(value.reshape(-1, count, count))
        phi, theta = stacks
        alpha = np.zeros((max(len(phi), len(theta)), count, count))
        alpha[: len(phi)] += phi
        alpha[: len(theta)] += theta
        while len(alpha) > 1 and not alpha[-1].any():
            alpha = alpha[:-1]
        is_diagonal = not (np.concatenate(stacks) * (1 - np.eye(count))).any()
        form = options.pop("form", "diagonal" if is_diagonal else "full")
        if form != "full" and not (form == "diagonal" and is_diagonal):
            raise InputError(f"These matrices do not have the form {form!r}. Use form='full'.")
        omega, beta = unvech(vech(level) - phi.sum(axis=0) @ vech(level)), -theta
        if len(beta) and options.get("presample") != "unconditional":
            roots = unvech(np.abs(phi.sum(axis=0) - np.eye(count)).max(axis=1)) < 1e-12
            options.setdefault("integrated", roots)
            omega = np.where(roots, 0.0, omega)
        if form == "diagonal":
            alpha, beta = (unvech(each.diagonal(axis1=1, axis2=2)) for each in (alpha, beta))
        values = {"omega": omega, "alpha": alpha, "beta": beta}
        return cls(len(level), len(alpha), len(beta), form=form, **values, **options)  # type: ignore[misc]

    def to_varma(self) -> SquaresVARMA:
        r"""The VARMA process of $\text{vech}(e_t e_t')$, whose noise is its surprise.

        `cov` is the unconditional covariance, `ar` is $A + B$ and `ma` is $-B$, in the signs of
        `VARMAX`. E4 prints `-ar` and `ma`.
        """
        if self.has_margins:
            raise InputError(
                f"The form {self._form!r} is not linear in the squares. Use a vech form."
            )
        arrays = self.matrices
        constant, longest = vech(arrays["omega"]), max(self._arch + self._garch)
        alpha, beta = np.zeros((2, longest, len(constant), len(constant)))
        for whole, lags, name in ((alpha, self._arch, "alpha"), (beta, self._garch, "beta")):
            each = self._in_vech(arrays[name])
            whole[np.array(lags, int) - 1] = (
                each if each.ndim == 3 else each[..., None] * np.eye(len(constant))
            )
        ar = alpha + beta
        companion = np.eye(longest * len(constant), k=-len(constant))
        companion[: len(constant)] = np.concatenate(ar, axis=1)
        if (largest := np.abs(np.linalg.eigvals(companion)).max()) >= 1 or self._unit_roots:
            raise InputError(
                f"The squares have a root of modulus {largest:.6g}, so no finite mean. "
                "Read the coefficients from .matrices."
            )
        cov = unvech(np.linalg.solve(np.eye(len(constant)) - ar.sum(axis=0), constant))
        return SquaresVARMA(cov, ar, -beta[: max(self._garch, default=0)])

    @property
    def matrices(self) -> dict[str, np.ndarray]:
        """The coefficients as arrays, by the constructor's names."""
        omega, alpha, beta, *rest = (each.value for each in self._variance)
        if self._form == "diagonal":
            alpha, beta = unvech(vech(alpha)), unvech(vech(beta))
        if self._unit_roots:
            xp, power = namespace(alpha, beta), 2 if "bekk" in self._form else 1
            left = self._unit() - (alpha**power).sum(axis=0) - (beta[:-1] ** power).sum(axis=0)
            last = xp.where(self._implied, left ** (1 / power), beta[-1])
            beta = xp.concatenate([beta[:-1], last[None]])
        if not self.has_margins:
            omega = unvech(vech(omega.reshape(omega.shape[-2:])))
            return {"omega": omega, "alpha": alpha, "beta": beta}
        size, source = self.n_series, np.zeros((self.n_series,) * 2, int)
        source[np.tril_indices(size, -1)] = range(len(rest[0]))
        corr = rest[0][source + source.T] * (1 - np.eye(size)) + np.eye(size)
        arrays = {"omega": omega[0], "alpha": alpha[: len(self._arch)], "beta": beta, "corr": corr}
        arrays |= {"gamma": alpha[len(self._arch) :]} if self._margins == "gjr" else {}
        return arrays | dict(zip(["dcc"], rest[1:], strict=False))

    def _in_vech(self, stack: Any) -> Any:
        """Coefficients as they act on `vech`: a matrix for each lag, or its diagonal."""
        if self._form in ("diagonal_bekk", "scalar_bekk"):
            factors = (stack if stack.ndim == 2 else stack[:, None]) * np.ones(self.n_series)
            return vech(factors[:, :, None] * factors[:, None])
        if self._form == "diagonal":
            return vech(stack)
        return _as_vech(stack) if self._form == "bekk" else stack

    def _recursion(self) -> Recursion:
        arrays = {name: jnp.asarray(each) for name, each in self.matrices.items()}
        longest = max(self._arch + self._garch)
        alpha = by_lag(self._in_vech(arrays["alpha"]), self._arch, longest)
        beta = by_lag(self._in_vech(arrays["beta"]), self._garch, longest)
        if "corr" not in arrays:
            return Vech(vech(arrays["omega"]), alpha, beta)
        dependence = Dependence(arrays["corr"], arrays.get("dcc", jnp.zeros(2)))
        constant = jnp.concatenate([arrays["omega"][None], dependence.constant])
        gamma = by_lag(arrays["gamma"], self._arch, longest) if "gamma" in arrays else None
        return Correlated(constant, alpha, gamma, beta, dependence)

    @property
    def _has_closed_forecast(self) -> bool:
        return not self.has_margins

    def _variance_starts(
        self, cov: Float[np.ndarray, "batch m m"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        power, share = 0.5 if "bekk" in self._form else 1.0, 1 - arch - garch
        if self._integrated.all():
            garch, share = 1 - arch, 0.1 * arch
        first, *weights = self._arrays(1.0, arch**power, None, garch**power, late)
        variances = cov.diagonal(axis1=1, axis2=2)
        omega = share * (variances if self.has_margins else cov).reshape(len(cov), -1)
        parts = [omega[:, [entry.position for entry in first.entries]]]
        parts += [np.tile(each.named(), (len(cov), 1)) for each in weights]
        if self.has_margins:
            corr = cov / np.sqrt(variances[:, None]) / np.sqrt(variances[..., None])
            parts.append(corr[:, *np.tril_indices(self.n_series, -1)])
        for each in self._variance[4:]:
            parts.append(np.tile([_WEIGHTS[name] for name in each.names], (len(cov), 1)))
        return np.hstack(parts)

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        """A BEKK matrix and its negative are the same model: report a positive first element."""
        for each in self._variance[1:] if "bekk" in self._form else ():
            positions = np.array(table_of(self).positions(each.names), int)
            for at in positions.reshape(-1, self._unit().size):
                sign = namespace(values).where(values[:, at[:1]] < 0, -1.0, 1.0)
                values = placed(values, at, sign * values[:, at])
        return values

    def margin_positions(self) -> list[Int[np.ndarray, " k"]]:
        """For `has_margins` and a constant mean: where each series' own parameters stand."""
        size, means = self.n_series, len(table_of(self._mean).names)
        own = [entry.position % size for each in self._variance[:3] for entry in each.entries]
        series = np.array([*range(means), *own])
        return [np.flatnonzero(series == at) for at in range(size)]

    def margin(self, series: int) -> UnivariateModel:
        """For the same: the model of one series on its own, with normal errors."""
        at, entries = self.margin_positions()[series], table_of(self).entries
        model = _margin(
            self._margins,
            (self._arch, self._garch),
            bool(table_of(self._mean).names),
            series in self._unit_roots,
            self._rule or float(np.asarray(self._before)[series, series]),
            tuple(entries[position] for position in at),
        )
        return with_values(model, values_of(self)[at])

    def title(self) -> str:
        name = _FORMS[self._form].replace("GARCH", self._margins.upper())
        if self._unit_roots:
            name = name.replace("GARCH", "IGARCH").replace("BEKK", "integrated BEKK")
        return self._described(name)

    def recipe(self) -> tuple[str, dict[str, Any]]:
        own: dict[str, Any] = {"n_series": self.n_series, "form": self._form}
        own |= {"margins": self._margins} if self._margins != "garch" else {}
        own |= {"integrated": self._integrated.tolist()} if self._unit_roots else {}
        return "VectorGARCH", own | self._shared_recipe()
