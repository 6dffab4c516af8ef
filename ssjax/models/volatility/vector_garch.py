"""Conditional covariances of several series."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypedDict, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.arguments import choice, whole_number
from ssjax.core.errors import InputError
from ssjax.core.limits import check_coefficients, check_numbers
from ssjax.core.parameters import (
    Entry,
    Parameter,
    Role,
    check_bounds,
    covariance_parameter,
    parameter,
    table_of,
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
from ssjax.models.volatility.constraints import Correlation, StickBreaking
from ssjax.models.volatility.errors import Errors
from ssjax.models.volatility.mean import Mean

_FORMS = {
    "diagonal": "Diagonal vech GARCH",
    "full": "Vech GARCH",
    "bekk": "BEKK",
    "ccc": "CCC-GARCH",
    "dcc": "DCC-GARCH",
}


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
    """A vector or matrix for each stem. If `bounded`, its diagonal is at least zero."""
    shape = value.shape[1:]
    cells = list(zip(*vech_indices(shape[0]), strict=True) if symmetric else np.ndindex(shape))
    entries = tuple(
        Entry(
            f"{stem}[{','.join(map(str, cell))}]",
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
    each = {"full": pairs**2, "ccc": size, "dcc": size}.get(form, size**2)
    check_coefficients(size**2 + 2 * reach * each)
    if form == "bekk":
        check_numbers(2 * reach * pairs**2, "The recursion", "Use fewer series, or form='dcc'.")


class _Options(TypedDict, total=False):
    form: str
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
    - "ccc": a GARCH variance for each series and a constant correlation $R$;
    - "dcc": the same, with the correlations of $Q_t = (1-a-b) R + a z_{t-1} z_{t-1}' + b Q_{t-1}$.

    The last three are positive definite by construction. In the first two the log-likelihood is
    minus infinity wherever some $H_t$ is not. The parameters are those of the mean, then
    `omega[i,j]`, `alpha.L1[i,j]` and `beta.L1[i,j]` (with one index for "ccc" and "dcc"),
    `corr[i,j]`, `dcc.alpha`, `dcc.beta` and `nu`.

    Args:
        n_series: the number of series.
        mean: a model such as `VARMAX(2, (1, 0, 0))`; by default a constant for each series.
        arch, garch, dist, presample: as in `GARCH`. "t" is the multivariate t.
        omega, alpha, beta: values. `alpha` and `beta` have the lags first if there are several. A
            number is the same for every series, and for several lags is their total.
        corr, dcc, nu: values of $R$, $(a, b)$ and the degrees of freedom.

    >>> import ssjax as sj
    >>> list(sj.VectorGARCH(2, garch=0, form="ccc", mean=False).params)
    ['omega[0]', 'omega[1]', 'alpha.L1[0]', 'alpha.L1[1]', 'corr[1,0]']
    """

    _form: str = eqx.field(static=True)

    def __init__(
        self,
        n_series: int,
        arch: Order = 1,
        garch: Order = 1,
        *,
        form: str = "diagonal",
        mean: Model | bool | Numbers | None = None,
        dist: str = "normal",
        presample: str | Numbers = "sample",
        omega: Numbers = 0.1,
        alpha: Numbers | None = None,
        beta: Numbers | None = None,
        corr: Numbers | None = None,
        dcc: Numbers | None = None,
        nu: Numbers | None = None,
    ) -> None:
        size = whole_number(n_series, "n_series", 2)
        choice(form, "form", list(_FORMS))
        if (corr is not None and form not in ("ccc", "dcc")) or (dcc is not None and form != "dcc"):
            name = "corr" if dcc is None or form == "dcc" else "dcc"
            raise InputError(f"{name} was given, but the form {form!r} has none. Leave it out.")
        _check_size(size, form, max(largest_lag(arch), largest_lag(garch)))
        if isinstance(mean, Model | str):
            checked = Mean.of(mean, size)
        else:
            checked = Mean.unchecked(VARMAX(size, (0, 0, 0), mean=mean))
        errors = Errors.of(choice(dist, "dist", ("normal", "t")), nu, None)
        self._build_shared(checked, arch, garch, errors, presample)
        self._form = form
        self._variance = self._arrays(omega, alpha, beta, corr, dcc)

    def _arrays(
        self, omega: Any, alpha: Any, beta: Any, corr: Any, dcc: Any, late: bool = False
    ) -> tuple[Parameter, ...]:
        size, form = self.n_series, self._form
        by_series, power = form in ("ccc", "dcc"), 0.5 if form == "bekk" else 1.0
        unit = np.ones(size) if by_series else np.eye(size)
        omega = _array(omega, "omega", unit.shape, unit)
        if form == "bekk":
            _check_symmetric(omega, "omega")
            arrays = [covariance_parameter(omega, "omega")]
        else:
            arrays = [_named(omega[None], ["omega"], "", not by_series, form != "full")]
        if form in ("diagonal", "full"):
            unit = np.ones((size, size)) if form == "diagonal" else np.eye(size * (size + 1) // 2)
        # Off its diagonal a dense matrix has the units of ratios of the series, unlike a "lag".
        is_dense = form in ("full", "bekk")
        for name, lags, value, total in (
            ("alpha", self._arch, alpha, 0.1),
            ("beta", self._garch, beta, 0.8),
        ):
            units = np.multiply.outer(lag_shares(lags, late) ** power, unit)
            value = _array(total**power if value is None else value, name, units.shape, units)
            stems = [f"{name}.L{lag}" for lag in lags]
            arrays.append(
                _named(value, stems, "" if is_dense else "lag", form == "diagonal", not is_dense)
            )
        if by_series:
            corr = as_leaf(0.0 if corr is None else corr, "corr")
            if corr.ndim:
                _check_symmetric(corr := _array(corr, "corr", (size, size), np.eye(size)), "corr")
                if not is_traced(corr) and not np.allclose(corr.diagonal(), 1.0):
                    raise InputError(
                        f"corr has the diagonal {corr.diagonal().tolist()}. Give ones."
                    )
            below = np.tril_indices(size, -1)
            names = [f"corr[{i},{j}]" for i, j in zip(*below, strict=True)]
            values = (corr * np.ones((size, size)))[below]
            arrays.append(
                parameter(values, names, lower=-1.0, upper=1.0, constraint=Correlation(size))
            )
        if form == "dcc":
            dcc, names = (0.03, 0.92) if dcc is None else dcc, ["dcc.alpha", "dcc.beta"]
            arrays.append(
                parameter(dcc, names, role="lag", lower=0.0, upper=1.0, constraint=StickBreaking())
            )
        return tuple(arrays)

    @classmethod
    def from_varma(
        cls, cov: Numbers, ar: Numbers, ma: Numbers = (), **options: Unpack[_Options]
    ) -> Self:
        r"""The vech model whose squared errors follow a VARMA process; see `to_varma`.

        The form is "diagonal" if every matrix is, unless `form="full"`. `options` are those of the
        constructor.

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
        if form == "diagonal":
            alpha, beta = (unvech(each.diagonal(axis1=1, axis2=2)) for each in (alpha, beta))
        values = {"omega": omega, "alpha": alpha, "beta": beta}
        return cls(len(level), len(alpha), len(beta), form=form, **values, **options)  # type: ignore[misc]

    def to_varma(self) -> SquaresVARMA:
        r"""The VARMA process of $\text{vech}(e_t e_t')$, whose noise is its surprise.

        `cov` is the unconditional covariance, `ar` is $A + B$ and `ma` is $-B$, in the signs of
        `VARMAX`. E4 prints `-ar` and `ma`.
        """
        if self._form in ("ccc", "dcc"):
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
        if (largest := np.abs(np.linalg.eigvals(companion)).max()) >= 1:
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
        if self._form in ("ccc", "dcc"):
            size, source = self.n_series, np.zeros((self.n_series,) * 2, int)
            source[np.tril_indices(size, -1)] = range(len(rest[0]))
            corr = rest[0][source + source.T] * (1 - np.eye(size)) + np.eye(size)
            arrays = {"omega": omega[0], "alpha": alpha, "beta": beta, "corr": corr}
            return arrays | dict(zip(["dcc"], rest[1:], strict=False))
        if self._form == "diagonal":
            alpha, beta = unvech(vech(alpha)), unvech(vech(beta))
        return {
            "omega": unvech(vech(omega.reshape(omega.shape[-2:]))),
            "alpha": alpha,
            "beta": beta,
        }

    def _in_vech(self, stack: Any) -> Any:
        """Coefficients as they act on `vech`: a matrix for each lag, or its diagonal."""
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
        return Correlated(constant, alpha, None, beta, dependence)

    @property
    def _has_closed_forecast(self) -> bool:
        return self._form not in ("ccc", "dcc")

    def _variance_starts(
        self, cov: Float[np.ndarray, "batch m m"], arch: float, garch: float, late: bool
    ) -> Float[np.ndarray, "batch k"]:
        power = 0.5 if self._form == "bekk" else 1.0
        arrays = self._arrays(1.0, arch**power, garch**power, None, None, late)
        starts = np.tile(np.concatenate([each.named() for each in arrays]), (len(cov), 1))
        variances, first = cov.diagonal(axis1=1, axis2=2), arrays[0]
        omega = (1 - arch - garch) * (cov if len(arrays) == 3 else variances).reshape(len(cov), -1)
        starts[:, : len(first.entries)] = omega[:, [entry.position for entry in first.entries]]
        if len(arrays) > 3:
            corr = cov / np.sqrt(variances[:, None]) / np.sqrt(variances[..., None])
            at = table_of(arrays).positions(arrays[3].names)
            starts[:, at] = corr[:, *np.tril_indices(self.n_series, -1)]
        return starts

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        """A BEKK matrix and its negative are the same model: report a positive first element."""
        for each in self._variance[1:] if self._form == "bekk" else ():
            for at in np.reshape(table_of(self).positions(each.names), (-1, self.n_series**2)):
                sign = namespace(values).where(values[:, at[:1]] < 0, -1.0, 1.0)
                values = placed(values, at, sign * values[:, at])
        return values

    def title(self) -> str:
        return self._described(_FORMS[self._form])

    def recipe(self) -> tuple[str, dict[str, Any]]:
        own = {"n_series": self.n_series, "form": self._form}
        return "VectorGARCH", own | self._shared_recipe()
