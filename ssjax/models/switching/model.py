"""Linear models as the regimes of a Markov chain."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssjax.core.arguments import input_spec
from ssjax.core.errors import InputError
from ssjax.core.limits import check_size
from ssjax.core.parameters import (
    Entry,
    Parameter,
    map_entries,
    parameter,
    renamed,
    table_of,
    values_of,
    with_values,
)
from ssjax.core.precision import AnyArray, is_traced
from ssjax.kernels.filter import Filter
from ssjax.kernels.regimes.hamilton import recurrent_regimes
from ssjax.kernels.sample import Block
from ssjax.models.abilities import (
    ChecksSample,
    ChecksValues,
    CountsDynamics,
    CountsStates,
    FindsProblems,
    Footprint,
    HasFootprint,
    HasGuesses,
    HasNotes,
    HasTwins,
    RemembersInputs,
    Saveable,
    Shortlists,
    TakesMoreInputs,
    UsesUpData,
    register,
)
from ssjax.models.arguments import Numbers
from ssjax.models.base import Lowers, Model, by_structure
from ssjax.models.composite.base import linear_part, naming, spans, without_scale
from ssjax.models.inputs import columns_of, open_inputs, ordered_inputs
from ssjax.models.linear import LinearModel, no_inputs, outline_of
from ssjax.models.queries import (
    check_constraints,
    check_sample,
    check_values,
    dynamic_count,
    fewest_observations,
    problems_of,
    with_inputs,
)
from ssjax.models.regimes.chain import Chain
from ssjax.models.regimes.shortlist import Places, shortlist
from ssjax.models.starts.regression import stacked_starts
from ssjax.models.switching.filter import Kim
from ssjax.models.switching.forms import stacked_forms
from ssjax.models.switching.kim import SwitchingSystem
from ssjax.models.switching.starts import autoregression_places, partitions, regime_starts
from ssjax.runtime.compilation import compiled

_MOST_REGIMES = 32
# The share of dates on which a start's chain draws no new regime.
_PERSISTENCE = 0.85


@register
class Switching(
    Model,
    HasGuesses,
    Shortlists,
    HasTwins,
    ChecksValues,
    ChecksSample,
    FindsProblems,
    HasNotes,
    TakesMoreInputs,
    RemembersInputs,
    UsesUpData,
    CountsDynamics,
    CountsStates,
    HasFootprint,
    Saveable,
):
    r"""One linear model for each regime $s_t$ = 0, 1, ... of a Markov chain, by Kim's filter.

    $$x_t = T(s_t)\,x_{t-1} + c(s_t) + \eta_t, \qquad y_t = Z(s_t)\,x_t + d(s_t) + \epsilon_t$$

    The regime of a date sets the move into it and both of its noises. An ARMA regime acts on the
    earlier values less their own regimes' means, as in `MarkovSwitching`. Parts of the same kind
    share their states across the regimes, which must have the same unit roots.

    The likelihood is exact where the data and a date's regime settle all that the next date
    depends on, as in regressions and first-order autoregressions. Elsewhere it is Kim's
    approximation.

    Each model's parameters get its regime in brackets, as in `sigma2[1]`. Those of the chain are
    as in `MarkovSwitching`. Where the regimes are alike, `fit` numbers them by rising mean, or else
    variance, or else first other coefficient.

    Args:
        transition: entry `[i, j]` is the probability of moving from regime `i` to regime `j`.
        shared: names of the models' parameters that are tied across the regimes.
        transition_exog: names of regressors $u_t$. The odds of moving from `i` into `j` at $t$,
            against staying, are multiplied by $\exp(\gamma_{ij}' u_t)$. For a regressor `u`, the
            parameter is `p[i,j].u`.
        exog: the order of the regressors, for arrays. By default the models' come first.

    >>> import ssjax as sj
    >>> calm, wild = (sj.SARIMA((1, 0, 0), mean=False, sigma2=each) for each in (1.0, 4.0))
    >>> list(sj.Switching([calm, wild], shared=["ar.L1"]).params)
    ['p[0,0]', 'p[1,1]', 'ar.L1[0]', 'sigma2[0]', 'ar.L1[1]', 'sigma2[1]']
    """

    _chain: Chain
    _gamma: Parameter
    _models: tuple[LinearModel, ...]
    _drivers: tuple[str, ...] = eqx.field(static=True)
    _inputs: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        models: Sequence[Model | Lowers],
        *,
        transition: Numbers | None = None,
        shared: Sequence[str] = (),
        transition_exog: Sequence[str] = (),
        exog: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(models, list | tuple) or not models:
            raise InputError("models must be a list with one linear model for each regime.")
        check_size(count := len(models), _MOST_REGIMES, "There are {} regimes", "Give fewer.")
        plain = [without_scale(linear_part(each, f"Regime {j}")) for j, each in enumerate(models)]
        if len(widths := {each.n_series for each in plain}) > 1:
            raise InputError(
                f"The regimes are for {sorted(widths)} series. All must describe the same series."
            )
        self._chain = Chain.build(count, False, transition)
        self._drivers = input_spec(transition_exog) or ()
        names = [
            None if i == j else f"p[{i},{j}].{name}"
            for i, j in np.ndindex(count, count)
            for name in self._drivers
        ]
        self._gamma = parameter(np.zeros((count, count, len(self._drivers))), names)
        self._models = tuple(map(_numbered, plain, range(count)))
        self._inputs = ordered_inputs([*(each.input_names for each in plain), self._drivers], exog)
        for name in [shared] if isinstance(shared, str) else shared:
            own = [f"{name}[{j}]" for j, each in enumerate(plain) if name in table_of(each).names]
            if len(own) < 2:
                raise InputError(
                    f"shared has {name!r}, which is not a parameter of two regimes. The first has "
                    f"{', '.join(table_of(plain[0]).names)}."
                )
            self._models = self._replaced().tie(*own)._models

    @property
    def models(self) -> tuple[LinearModel, ...]:
        """Each regime's model, at the present values and with its own names."""
        return tuple(map(_unnumbered, self._models, range(self.n_regimes)))

    @property
    def n_regimes(self) -> int:
        """The number of regimes."""
        return self._chain.regimes

    @property
    def transition(self) -> Float[Array, "k k"]:
        """Entry `[i, j]` is the probability of moving from `i` to `j`, with any inputs at zero."""
        return self._chain.matrix()

    @property
    def n_series(self) -> int:
        return self._models[0].n_series

    @property
    def input_names(self) -> tuple[str, ...] | None:
        return None if not self._inputs and self.takes_more_inputs() else self._inputs

    def takes_more_inputs(self) -> bool:
        return any(each.input_names is None for each in self._models)

    def with_inputs(self, names: tuple[str, ...]) -> Self:
        names, rest = open_inputs(self._inputs, names)
        models = [with_inputs(m, rest) if m.input_names is None else m for m in self.models]
        numbered = tuple(map(_numbered, without_scale(models), range(self.n_regimes)))
        known = {entry.name: entry for entry in table_of(self).entries}

        def tied_again(entry: Entry) -> Entry:
            return entry._replace(tie=known.get(entry.name, entry).tie)

        return self._replaced(_models=map_entries(tied_again, numbered), _inputs=names)

    def title(self) -> str:
        titles = [each.title() for each in self._models]
        if len(set(titles)) == 1:
            return f"Switching({self.n_regimes} regimes of {titles[0]})"
        return f"Switching({'; '.join(titles)})"

    def recipe(self) -> tuple[str, dict[str, Any]]:
        inputs = {"transition_exog": self._drivers, "exog": self._inputs}
        return "Switching", {"models": self.models} | inputs

    def _columns(self, names: tuple[str, ...] | None) -> np.ndarray:
        return columns_of(names, self._inputs)

    def process(self, exog: Float[Array, "time r"]) -> SwitchingSystem:
        exog, chain = jnp.asarray(exog), jnp.asarray(self.transition)
        if self._drivers:
            logs = (self._gamma.value * exog[:, None, None, self._columns(self._drivers)]).sum(-1)
            odds = chain * jnp.exp(logs - jax.lax.stop_gradient(logs.max(axis=-1, keepdims=True)))
            chain = odds / odds.sum(axis=-1, keepdims=True)
        return SwitchingSystem(chain, stacked_forms(self._models, exog, self._inputs))

    def filter_for(self, holes: int | None) -> Filter:
        return Kim()

    def _spans(self) -> list[slice]:
        """Where the values of the chain, of its inputs and of each regime stand."""
        return spans(
            len(table_of(each).names) for each in (self._chain, self._gamma, *self._models)
        )

    def guess(
        self, y: Float[np.ndarray, "time m"], exog: Float[np.ndarray, "time r"]
    ) -> Sequence[Self]:
        return [with_values(self, each) for each in self.starts(Block.of(y, exog))[0]]

    def starts(self, block: Block) -> Float[np.ndarray, "batch starts k"]:
        count, table, own = self.n_regimes, table_of(self), np.asarray(values_of(self))
        trends, is_symmetric = outline_of(self._models[0]).n_diffuse > 0, self._is_symmetric()
        each = [np.array(list(partitions(*series, count, trends))) for series in block.each()]
        if not is_symmetric:  # then it matters which regime is which
            each = [np.concatenate([labels, count - 1 - labels]) for labels in each]
        shares = np.full((len(each), 1 + len(each[0]), block.y.shape[1]), -1, np.int8)
        for share, labels in zip(shares, each, strict=True):
            share[1:, : labels.shape[1]] = labels
        starts, dates = np.tile(own, (*shares.shape[:2], 1)), np.zeros((*shares.shape[:2], count))
        chain, _, *regimes = self._spans()
        for regime, (model, span) in enumerate(zip(self.models, regimes, strict=True)):
            masks = shares == regime
            dates[..., regime], masks[:, 0] = masks.sum(axis=2), True
            inputs = block.exog[..., self._columns(model.input_names)]
            starts[..., span] = found = regime_starts(model, block._replace(exog=inputs), masks)
            # The start from all the dates is moved a little, as equal regimes would stay equal.
            apart = regime - (count - 1) / 2
            starts[:, 0, span] = found[:, 0] * np.where(table.is_noise[span], 4.0, 0.9) ** apart
            is_tied = [entry.tie is not None for entry in table.entries[span]]
            starts[..., span] = np.where(is_tied, found[:, :1], starts[..., span])
        weights = ((dates + 1) / (dates + 1).sum(axis=2, keepdims=True))[:, :, None]
        matrix = _PERSISTENCE * np.eye(count) + (1 - _PERSISTENCE) * weights
        starts[..., chain] = self._chain.to_values(matrix)

        def differ(values: np.ndarray) -> np.ndarray:
            if not is_symmetric:
                return np.ones(values.shape[:-1], bool)
            return np.ptp([values[..., span] for span in regimes], axis=0).any(axis=-1)

        starts, last = np.clip(starts, table.lower, table.upper), [own] * bool(differ(own))
        kept = []
        for rows, is_apart in zip(starts, differ(starts), strict=True):
            distinct = {row[regimes[0].start :].tobytes(): row for row in rows[1:][is_apart[1:]]}
            kept.append([*distinct.values(), rows[0], *last])
        return stacked_starts(kept)

    def shortlist(
        self, starts: Float[np.ndarray, "batch starts k"], block: Block
    ) -> Float[np.ndarray, "batch starts k"]:
        """Autoregressions that take turns are Hamilton's model, but for their first values."""
        firsts = [span.start for span in self._spans()[2:]]
        found = None if self._drivers else autoregression_places(self._models, firsts, self._inputs)
        if found is None:
            return starts
        return shortlist(table_of(self), Places(self._chain, *found, True), starts, block)

    def _is_symmetric(self) -> bool:
        """Whether renumbering the regimes keeps their structure, and all that is restricted."""
        table, (chain, gamma, *regimes) = table_of(self), self._spans()
        if is_traced(self) or any(each.is_held for each in table.entries[: gamma.stop]):
            return False
        if (table.lower[chain] != 0).any() or (table.upper[chain] != 1).any():
            return False
        blanks = [with_values(m, table_of(m).fixed * values_of(m)) for m in self.models]
        if (
            not eqx.tree_equal(*blanks)
            or np.isfinite([table.lower[gamma], table.upper[gamma]]).any()
        ):
            return False
        # A parameter is tied in all the regimes, or only within its own.
        leaders = np.array([table.source[span] for span in regimes])
        within = leaders - np.array([span.start for span in regimes])[:, None]
        return bool(((leaders == leaders[0]).all(axis=0) | (within == within[0]).all(axis=0)).all())

    def canonical(self, values: Float[AnyArray, "batch k"]) -> Float[AnyArray, "batch k"]:
        if is_traced(values) or not self._is_symmetric():
            return values
        (chain, gamma, *regimes), entries = self._spans(), table_of(self._models[0]).entries
        ranks = [0 if each.mean_of is not None else 2 - each.is_variance for each in entries]
        moves, twins = ~np.eye(self.n_regimes, dtype=bool), np.array(values)
        for row in twins if entries else []:
            each = np.array([row[span] for span in regimes])
            order = np.lexsort(each.T[np.argsort(ranks, kind="stable")[::-1]])
            if (order == np.arange(len(order))).all():
                continue
            matrix, effects = self._chain.from_values(row[chain]), np.zeros(self._gamma.shape)
            effects[moves] = row[gamma].reshape(moves.sum(), len(self._drivers))
            row[chain] = self._chain.to_values(np.asarray(matrix)[np.ix_(order, order)])
            row[gamma] = effects[np.ix_(order, order)][moves].ravel()
            row[gamma.stop :] = each[order].ravel()
        return twins

    def check_values(self) -> None:
        check_constraints(self._chain)  # type: ignore[arg-type]
        if not recurrent_regimes(self.transition).any():
            raise InputError(
                f"The chain {self.transition.tolist()} has no single long-run law to start from. "
                "Give probabilities by which some regime can be reached from all the others."
            )
        for regime, model in enumerate(self._models):
            with naming(f"regime {regime}"):
                check_values(model)
        if problem := self._unlike_roots():
            raise InputError(problem)

    def _unlike_roots(self) -> str | None:
        if _sizes(self)[1] and not _roots_agree(self):
            return (
                "The regimes do not have the same unit roots, so the first values cannot pin their "
                "states down alike. Give each the same differences, trends and seasons."
            )
        return None

    def check_sample(self, rows: int, y: np.ndarray | None) -> None:
        for model in self._models:
            check_sample(model, rows, y)

    def problems(self, y: np.ndarray, exog: np.ndarray) -> dict[int, str]:
        if problem := self._unlike_roots():
            return dict.fromkeys(range(len(y)), problem)
        return {
            at: f"In regime {regime}: {problem}"
            for regime, model in reversed(list(enumerate(self.models)))
            for at, problem in problems_of(
                model, y, exog[..., self._columns(model.input_names)]
            ).items()
        }

    def notes(self) -> list[str]:
        return ["The likelihood is that of Kim's filter, which is exact only for some models."]

    def remembered_inputs(self) -> Bool[Array, " inputs"]:
        # A regime's mean and regression stay in the state of an autoregression.
        has_lags = jnp.full(len(self._inputs), _sizes(self)[0] > 0)
        return has_lags | np.isin(self._inputs, self._drivers)

    def fewest_observations(self) -> int:
        return max(map(fewest_observations, self._models))

    def dynamic_count(self) -> int:
        return max(map(dynamic_count, self.models))

    def count_states(self) -> int:
        return _sizes(self)[0]

    def footprint(self) -> Footprint:
        (size, diffuse), count, width = _sizes(self), self.n_regimes, self.n_series
        date = width**2 + (size + width) * (count * (1 + diffuse) + width * bool(diffuse))
        return Footprint(date, 4 * (size + width) ** 2 + count, 2 * width)


def _numbered(model: LinearModel, regime: int) -> LinearModel:
    return renamed(model, {name: f"{name}[{regime}]" for name in table_of(model).names})


def _unnumbered(model: LinearModel, regime: int) -> LinearModel:
    """Only the ties within the regime are kept."""
    table = table_of(model)
    ties = [entry.tie for entry in table.entries]

    def change(entry: Entry) -> Entry:
        is_own = entry.tie is not None and ties.count(entry.tie) > 1
        tie = table.names[ties.index(entry.tie)].removesuffix(f"[{regime}]") if is_own else None
        return entry._replace(name=entry.name.removesuffix(f"[{regime}]"), tie=tie)

    return map_entries(change, model)


@by_structure
def _sizes(model: Switching) -> tuple[int, int]:
    """The numbers of states and of diffuse constants."""
    return jax.eval_shape(Switching.process, model, no_inputs(model)).form.diffuse.shape[1:]


@compiled
def _roots_agree(model: Switching) -> Bool[Array, ""]:
    """Whether the regimes move the diffuse states alike, and see them alike, at the first date."""
    now = model.process(no_inputs(model) + 1).at(0).form
    moved = now.transition @ now.diffuse
    parts = (now.diffuse, moved, now.observation @ now.diffuse, now.observation @ moved)
    return jnp.stack([jnp.allclose(each, each[0], rtol=1e-8, atol=0) for each in parts]).all()
