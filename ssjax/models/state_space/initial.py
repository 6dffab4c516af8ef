"""The first state of a model that is given by its matrices."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ssjax.core.errors import InputError, warn
from ssjax.core.matrices.linalg import matmul, sandwich, solve
from ssjax.core.matrices.lyapunov import solve_lyapunov
from ssjax.core.matrices.roots import dominant_subspace, is_nonstationary, nonstationary_basis
from ssjax.core.node import Node
from ssjax.core.precision import as_leaf, is_traced
from ssjax.core.system import Start, System
from ssjax.models.abilities import Saveable, register
from ssjax.models.arguments import Numbers, check_covariance

_are_roots_known = contextvars.ContextVar("are_roots_known", default=False)


@contextlib.contextmanager
def roots_known() -> Iterator[None]:
    """Within this block, which states are diffuse will be settled later by the caller."""
    token = _are_roots_known.set(True)
    try:
        yield
    finally:
        _are_roots_known.reset(token)


@register
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Initial(Saveable):
    """The distribution of the state at the first observation.

    Args:
        mean: by default the stationary mean, and zero for diffuse states.
        cov: by default the stationary covariance of the states that are not diffuse.
        diffuse: for each state, or for all, whether nothing is known of it. By default none is
            diffuse if `cov` is given, and otherwise it is worked out from the transition's roots.
        before: whether these describe the state one date before the first observation, from which
            it moves on by the matrices and inputs of the first date.

    >>> import ssjax as sj
    >>> start = sj.Initial(diffuse=[True, False])
    """

    mean: Numbers | None = None
    cov: Numbers | None = None
    diffuse: Numbers | None = None
    before: bool = False

    def recipe(self) -> tuple[str, dict[str, Any]]:
        own = {name: each for name, each in vars(self).items() if name != "before"}
        return "Initial", own | ({"before": True} if self.before else {})


class Origin(Node):
    """An `Initial` resolved against a transition matrix.

    The diffuse directions are the states marked in `diffuse`, unless there is a `basis`. Then they
    are the invariant subspace of that many roots, which its first columns spanned when it was made.
    """

    mean: Float[Array, " n"] | None
    cov: Float[Array, "n n"] | None
    basis: Float[Array, "n n"] | None
    diffuse: tuple[bool, ...] = eqx.field(static=True)

    @staticmethod
    def build(initial: Initial | None, transition: Any, free: np.ndarray | None) -> "Origin":
        if not isinstance(initial, Initial | None):
            raise InputError(f"initial is {initial!r}. Give Initial(mean=, cov=, diffuse=).")
        initial, size = initial or Initial(), transition.shape[-1]
        mean = None if initial.mean is None else _sized(initial.mean, "mean", (size,))
        cov = None if initial.cov is None else _sized(initial.cov, "cov", (size, size))
        if cov is not None:
            check_covariance(cov, "The initial cov")
        if initial.diffuse is None and cov is None:
            return Origin(mean, None, *_from_roots(transition, free))
        flags = np.asarray(False if initial.diffuse is None else initial.diffuse)
        if flags.shape not in ((), (size,)) or not np.isin(flags, (0, 1)).all():
            raise InputError(f"diffuse is {initial.diffuse!r}. Give {size} booleans, one a state.")
        return Origin(mean, cov, None, tuple(np.broadcast_to(flags, size).astype(bool).tolist()))

    @property
    def n_diffuse(self) -> int:
        return sum(self.diffuse)

    def initial(self) -> Initial:
        """The `Initial` that resolves to this."""
        return Initial(
            mean=self.mean, cov=self.cov, diffuse=self.diffuse if self.basis is None else None
        )

    def check(self, transition: np.ndarray) -> None:
        """Raise if states that start from their stationary distribution have none."""
        if self.cov is not None:
            return
        first = transition.reshape(-1, *transition.shape[-2:])[0]
        kept = np.flatnonzero(~np.array(self.diffuse))
        block = first if self.basis is not None else first[np.ix_(kept, kept)]
        roots = np.linalg.eigvals(block)
        allowed = self.n_diffuse if self.basis is not None else 0
        if len(block) and is_nonstationary(block, roots).sum() > allowed:
            raise InputError(
                f"transition has a root of modulus {np.abs(roots).max():.6g} in states that start "
                "from their stationary distribution. Mark them with Initial(diffuse=...), or give "
                "Initial(cov=...)."
            )

    def start(self, system: System, exog: Float[Array, "time r"]) -> Start:
        size, count = system.n_states, self.n_diffuse
        mean = None if self.mean is None else jnp.asarray(self.mean)
        if not count:
            return Start(mean, None if self.cov is None else jnp.asarray(self.cov))
        flags, first = np.array(self.diffuse), system.at(0)
        transition = first.transition.dense()
        # `reading` takes the stationary part out of a state, and `placing` puts it back.
        diffuse, placing = jnp.asarray(np.eye(size)[:, flags]), jnp.asarray(np.eye(size)[:, ~flags])
        reading = placing.T
        if self.cov is not None:
            return Start(jnp.zeros(size) if mean is None else mean, jnp.asarray(self.cov), diffuse)
        if self.basis is not None:
            basis = lax.stop_gradient(jnp.asarray(self.basis))
            inverse = solve(basis, jnp.eye(size))[0]
            graph = dominant_subspace(matmul(matmul(inverse, transition), basis), count)
            placing = basis[:, count:]
            diffuse = basis[:, :count] + matmul(placing, graph)
            reading = inverse[count:] - matmul(graph, inverse[:count])
        stable = matmul(matmul(reading, transition), placing)
        cov = sandwich(placing, solve_lyapunov(stable, sandwich(reading, first.state_cov)))
        offset = system.state_offset(exog)
        if mean is None and offset is not None:
            level = solve(jnp.eye(size - count) - stable, matmul(reading, offset[:1].T))[0]
            mean = matmul(placing, level)[:, 0]
        return Start(jnp.zeros(size) if mean is None else mean, cov, diffuse)


def moved_on(system: System, exog: Float[Array, "time r"]) -> Start:
    """The start of a system that is given the state of one date earlier."""
    first, offset, diffuse = system.at(0), system.state_offset(exog), system.start.diffuse
    mean = (first.transition @ system.first_mean(exog)[:, None])[:, 0]
    return Start(
        mean if offset is None else mean + offset[0],
        sandwich(first.transition.dense(), system.first_cov()) + first.state_cov,
        None if diffuse is None else first.transition @ diffuse,
    )


def _sized(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    array = as_leaf(value, f"The initial {name}")
    if array.ndim == 0 or array.size == 1 == shape[0]:
        return array.reshape(()) * (np.ones(shape) if len(shape) == 1 else np.eye(shape[0]))
    if array.shape != shape:
        raise InputError(f"The initial {name} has shape {array.shape}, but must have {shape}.")
    return array


def _from_roots(transition: Any, free: np.ndarray | None) -> tuple[Any, tuple[bool, ...]]:
    size = transition.shape[-1]
    # Outside `jit`, this gives the numbers behind a value that is being differentiated.
    transition = lax.stop_gradient(transition) if is_traced(transition) else transition
    if is_traced(transition):
        if not _are_roots_known.get():
            warn(
                "The roots of a traced transition cannot be examined, so every state is taken to "
                "be stationary, and the log-likelihood is -inf if one is not. Say which are "
                "diffuse with initial=Initial(diffuse=...).",
            )
        return None, (False,) * size
    first = np.asarray(transition, dtype=np.float64).reshape(-1, size, size)[0]
    basis, count = nonstationary_basis(first)
    if count in (0, size):
        return None, (count > 0,) * size
    # The usual case: the subspace is that of some of the states, and stays so for any estimate.
    spanned = np.abs(basis[:, :count]).max(axis=1)
    flags = spanned > 1e-10 * spanned.max()
    possible = (first != 0) | (False if free is None else free)
    if flags.sum() == count and not possible[np.ix_(~flags, flags)].any():
        return None, tuple(flags.tolist())
    return basis, (True,) * count + (False,) * (size - count)
