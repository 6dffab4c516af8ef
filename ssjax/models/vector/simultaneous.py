"""Dynamic simultaneous equations: a VARMAX with relations among the present values."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from ssjax.core.arguments import whole_number
from ssjax.core.errors import InputError
from ssjax.core.parameters import table_of
from ssjax.models.abilities import register
from ssjax.models.arguments import Numbers, Order, mirrored
from ssjax.models.vector.arrays import Orders
from ssjax.models.vector.base import VectorModel
from ssjax.models.vector.roots import Arrays, simultaneity


@register
class SimultaneousEquations(VectorModel):
    r"""A structural econometric model, fitted by full-information maximum likelihood.

    $$(N - A_0 - A_1 B - \dots)\,\Phi(B^s)\,w_t
      = c + \beta(B)\,u_t + (M_0 + M_1 B + \dots)\,\Theta(B^s)\,e_t$$

    Row $i$ of $N$ picks the series on the left of equation $i$, so every coefficient has the sign
    that it has on the right. $w_t$ is the differenced series, as in `VARMAX`. The parameters are
    those of `VARMAX`, with `ar.L0[i,j]` for $A_0$, `impact[i,j]` for $M_0$, and the intercepts
    `constant[i]` in place of the mean. `fit` refuses a model that is not identified.

    Args:
        dependent: the series on the left of each equation; by default series `i` in equation `i`.
        constant: whether each equation has one, or their values; see `mean` in `VARMAX`.
        contemporaneous: $A_0$, as equations by series. A dependent series' own entry is ignored.
        impact: $M_0$, by default the identity. It is constant unless `free` marks it.
        seasonal_contemporaneous, seasonal_impact: $\Phi_0$ and $\Theta_0$ in the seasonal factors
            $I - \Phi_0 - \Phi_1 B^s - \dots$ and $\Theta_0 + \Theta_1 B^s + \dots$, by default
            zero and the identity. Entries that `free` marks are `ar.S.L0[i,j]` and `ma.S.L0[i,j]`.
        free: masks of the coefficients that are present. The rest are as in `VARMAX`.

    Demand and supply, both with the quantity (series 0) on the left and the price on the right:

    >>> import ssjax as sj
    >>> market = sj.SimultaneousEquations(2, dependent=[0, 0], exog=["income", "cost"],
    ...                                   free={"beta": [[1, 0], [0, 1]]})
    >>> list(market.params)[:6]
    ['ar.L0[0,1]', 'ar.L0[1,1]', 'constant[0]', 'constant[1]', 'income[0]', 'cost[1]']
    """

    _level_name: ClassVar[str] = "constant"

    def __init__(
        self,
        n_series: int,
        order: Sequence[Order] = (0, 0, 0),
        seasonal_order: Sequence[Order] | None = None,
        *,
        dependent: Sequence[int] | None = None,
        constant: Numbers | None = None,
        contemporaneous: Numbers | None = None,
        impact: Numbers | None = None,
        ar: Numbers | None = None,
        ma: Numbers | None = None,
        cov: Numbers | None = None,
        seasonal_ar: Numbers | None = None,
        seasonal_ma: Numbers | None = None,
        seasonal_contemporaneous: Numbers | None = None,
        seasonal_impact: Numbers | None = None,
        exog: int | Sequence[str] | None = None,
        exog_lags: Order = 0,
        beta: Numbers | None = None,
        free: Mapping[str, Numbers | str] | None = None,
    ) -> None:
        given = dict(locals())
        orders = Orders.parse(n_series, order, seasonal_order, exog_lags)
        listed = range(n_series) if dependent is None else np.atleast_1d(dependent).tolist()
        left = tuple(whole_number(each, "A series in dependent") for each in listed)
        if len(left) != n_series or max(left) >= n_series:
            raise InputError(
                f"dependent is {dependent!r}. Give one series, from 0 to {n_series - 1}, for each "
                f"of the {n_series} equations."
            )
        self._build(orders, given, exog, free, left)

    def check_values(self) -> None:
        arrays = {name: np.asarray(each, float) for name, each in self.matrices.items()}
        if "seasonal_impact" in arrays and (
            _is_singular(arrays["seasonal_impact"])
            or _is_singular(np.eye(self.n_series) - arrays["seasonal_contemporaneous"])
        ):
            raise InputError(
                "A seasonal factor's matrix at lag 0 is singular. Give other values of "
                "seasonal_contemporaneous or seasonal_impact."
            )
        left = simultaneity(arrays, self._dependent)
        if _is_singular(left):
            raise InputError(
                f"With these contemporaneous coefficients the equations {left.tolist()} y = ... "
                "cannot be solved for the series. Give other values, or fit the model."
            )
        super().check_values()

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        if problem := self._unidentified():
            return dict.fromkeys(range(len(y)), problem)
        return super().problems(y, exog)

    def _unidentified(self) -> str | None:
        """Why the restrictions do not pin down the equations, if they do not.

        Multiplying the equations by `I + X` and the errors by `I + Y` leaves the process as it
        was. The model is locally identified if only `X = Y = 0` keeps its restrictions (Rothenberg
        1971), which is tested at random values of the free parameters. Seasonal factors with
        lag-0 matrices can trade two more such terms with the regular ones.
        """
        table, size = table_of(self), self.n_series
        slots, estimated = self._slots(), self._estimated()
        drawn = np.append(
            np.random.default_rng(0).uniform(0.5, 1.5, len(table.names))[table.source], 0
        )
        arrays = {
            name: np.where(estimated[name], drawn[slots[name]], value)
            for name, value in self.matrices.items()
        }
        arrays["cov"] = mirrored(arrays["cov"])
        left = simultaneity(arrays, self._dependent)
        if _is_singular(left):
            return (
                "The equations cannot be solved for the series, whatever their coefficients. Make "
                "sure that each series has an equation in which its present value appears."
            )

        kinds = 4 if "seasonal_impact" in arrays else 2
        directions = np.eye(kinds * size**2).reshape(-1, kinds, size, size)
        moves = [_movement(arrays, left, *direction) for direction in directions]
        restrictions = []
        leaders: dict[int, np.ndarray] = {}
        for name, where in slots.items():
            change = np.stack([move[name].ravel() for move in moves], axis=1)
            for row, slot, moving in zip(
                change, where.ravel(), estimated[name].ravel(), strict=True
            ):
                if not moving:
                    restrictions.append(row)
                elif slot >= 0:
                    restrictions.append(row - leaders.setdefault(table.source[slot], row))
        loose = np.abs(_null_space(np.array(restrictions))).max(axis=0, initial=0.0) > 1e-6
        mixed, errors, *traded = loose.reshape(kinds, size, size)
        if np.any(traded):
            return (
                "A seasonal factor's matrix at lag 0 is not identified: it can be moved into the "
                "regular factor. Fix more entries of either factor."
            )
        if mixed.any():
            return _explanation(mixed)
        if errors.any():
            return (
                f"The errors {np.flatnonzero(errors.any(axis=0)).tolist()} are not identified: "
                "other combinations of them fit as well. Fix more entries of impact or of cov."
            )
        return None


def _movement(
    arrays: Arrays, left: np.ndarray, x: np.ndarray, y: np.ndarray, *traded: np.ndarray
) -> dict[str, np.ndarray]:
    """The first-order change in each array."""
    change = {name: x @ arrays[name] for name in ("constant", "beta", "ar")}
    change |= {name: x @ arrays[name] - arrays[name] @ y for name in ("impact", "ma")}
    change |= {
        "contemporaneous": -x @ left,
        "seasonal_ar": 0 * arrays["seasonal_ar"],
        "seasonal_ma": y @ arrays["seasonal_ma"] - arrays["seasonal_ma"] @ y,
        "cov": y @ arrays["cov"] + arrays["cov"] @ y.T,
    }
    if traded:
        z, w = traded
        impact, first = (
            arrays["seasonal_impact"],
            np.eye(len(z)) - arrays["seasonal_contemporaneous"],
        )
        change["contemporaneous"] += left @ z
        change["ar"] -= arrays["ar"] @ z
        change["seasonal_ar"] = z @ arrays["seasonal_ar"]
        change["seasonal_contemporaneous"] = -z @ first
        change["impact"] -= arrays["impact"] @ w
        change["ma"] -= arrays["ma"] @ w
        change["seasonal_ma"] += w @ arrays["seasonal_ma"]
        change["seasonal_impact"] = (y + w) @ impact - impact @ y
    return change


def _null_space(rows: Float[np.ndarray, "rows k"]) -> Float[np.ndarray, "nulls k"]:
    """The null space, after scaling that keeps the units of fixed values from hiding a rank."""
    for axis in (1, 0) * 20:
        sizes = np.linalg.norm(rows, axis=axis, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1.0)
    sizes, axes = np.linalg.svd(np.linalg.qr(rows, mode="r"))[1:]
    return axes[int((sizes > 1e-10).sum()) :]


def _is_singular(matrix: Float[np.ndarray, "m m"]) -> bool:
    """Whether a change of the size of rounding in each entry can make it singular."""
    try:
        spread = np.abs(np.linalg.inv(matrix)) @ np.abs(matrix)
        return bool(np.abs(np.linalg.eigvals(spread)).max() > 1e14)
    except np.linalg.LinAlgError:
        return True


def _explanation(mixed: np.ndarray) -> str:
    faulty = np.flatnonzero(mixed.any(axis=1)).tolist()
    others = [str(j) for j in np.flatnonzero(mixed[faulty[0]]) if j != faulty[0]]
    more = f" Nor are these equations: {', '.join(map(str, faulty[1:]))}." if faulty[1:] else ""
    return (
        f"Equation {faulty[0]} is not identified: it keeps its restrictions when mixed with "
        f"equation {' or '.join(others) or faulty[0]}. Leave out of it a series, lag or input that "
        f"enters there (with free= or fix), or restrict cov.{more}"
    )
