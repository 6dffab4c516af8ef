"""Vector autoregressions with moving-average errors and inputs."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from ssjax.models.abilities import register
from ssjax.models.arguments import Numbers, Order
from ssjax.models.vector.arrays import Orders
from ssjax.models.vector.base import VectorModel


@register
class VARMAX(VectorModel):
    r"""A seasonal vector ARIMA model with inputs.

    $$\phi(B)\,\Phi(B^s)\,(w_t - \mu) = \beta(B)\,u_t + \theta(B)\,\Theta(B^s)\,e_t$$

    with $w_{it} = (1-B)^{d_i} (1-B^s)^{D_i} y_{it}$, $\phi(B) = I - \phi_1 B - \dots$,
    $\theta(B) = I + \theta_1 B + \dots$ and $e_t \sim N(0, \Sigma)$. The inputs enter the equation
    as they are given, and stand at their first values before the sample. The parameters are
    `mean[i]`, `name[i]` and `name.L1[i]` for an input, `ma.L1[i,j]`, `ma.S.L12[i,j]`, `ar.L1[i,j]`,
    `ar.S.L12[i,j]` and the lower triangle `cov[i,j]`, where `i` is the equation.

    Args:
        n_series: the number of series.
        order: `(p, d, q)`. `p` or `q` may be a list of lags, and `d` one number for each series.
        seasonal_order: `(P, D, Q, s)`, likewise. Lists of lags count seasons.
        mean: whether to estimate $\mu$, for all series or for each; by default for those that are
            not differenced. Numbers are its values.
        ar, ma, seasonal_ar, seasonal_ma: values, as lags by series by series; by default zero.
        cov: $\Sigma$, by default the identity.
        exog: the number of inputs or their names. By default `fit` takes them from the data.
        exog_lags: the last lag of the inputs, or a list of their lags.
        beta: values, as lags by series by inputs.
        free: for any of these arrays, a boolean mask of its parameters or `"diagonal"`. The other
            entries are constants: absent, unless they are given values. One matrix serves all lags.

    >>> import ssjax as sj
    >>> model = sj.VARMAX(2, (1, 0, 0), mean=False, ar=[[[0.5, -0.3], [0.0, 0.6]]],
    ...                   free={"ar": [[1, 1], [0, 1]], "cov": "diagonal"})
    >>> list(model.params)
    ['ar.L1[0,0]', 'ar.L1[0,1]', 'ar.L1[1,1]', 'cov[0,0]', 'cov[1,1]']
    """

    _level_name: ClassVar[str] = "mean"

    def __init__(
        self,
        n_series: int,
        order: Sequence[Order],
        seasonal_order: Sequence[Order] | None = None,
        *,
        mean: Numbers | None = None,
        ar: Numbers | None = None,
        ma: Numbers | None = None,
        cov: Numbers | None = None,
        seasonal_ar: Numbers | None = None,
        seasonal_ma: Numbers | None = None,
        exog: int | Sequence[str] | None = None,
        exog_lags: Order = 0,
        beta: Numbers | None = None,
        free: Mapping[str, Numbers | str] | None = None,
    ) -> None:
        given = dict(locals())
        orders = Orders.parse(n_series, order, seasonal_order, exog_lags)
        self._build(orders, given, exog, free)
