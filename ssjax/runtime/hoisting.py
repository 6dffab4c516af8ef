"""Taking what does not change out of a loop, which XLA does not do on CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core

from ssjax.runtime.sharing import is_sharing

Result = TypeVar("Result")

# These cost nothing inside a fused loop, and a load each if they are stored.
_FREE = frozenset({"broadcast_in_dim", "iota"})


def _evaluate(equations: list[Any], known: dict) -> dict:
    known = dict(known)
    for equation in equations:
        primitive, operands = equation.primitive, (_read(known, x) for x in equation.invars)
        with equation.ctx.manager:
            result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        results = result if primitive.multiple_results else [result]
        known.update(zip(equation.outvars, results, strict=True))
    return known


def _read(known: dict, atom: Any) -> Any:
    return atom.val if isinstance(atom, jax.extend.core.Literal) else known[atom]


def hoisted(function: Callable[..., Result], *example: Any) -> Callable[..., Result]:
    """`function`, with all that does not depend on its arguments computed here and now.

    A search calls its objective many times on the same data. So the masks, the differences and the
    rows that pin down diffuse states are found once, with no filter having to set them apart.
    """
    if is_sharing():
        return function  # the interpreter's time goes to tracing, which this would double
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr = closed.jaxpr
    varying, outer = set(jaxpr.invars), set(jaxpr.constvars)
    before, inside = [], []
    for equation in jaxpr.eqns:
        inputs = [x for x in equation.invars if isinstance(x, jax.extend.core.Var)]
        if equation.effects or not varying.isdisjoint(inputs):
            varying.update(equation.outvars)
            inside.append(equation)
            continue
        before.append(equation)
        if not outer.isdisjoint(inputs):
            outer.update(equation.outvars)
        # XLA simplifies with the constants that it can see.
        if equation.primitive.name in _FREE or outer.isdisjoint(inputs):
            inside.append(equation)
    known = _evaluate(before, dict(zip(jaxpr.constvars, closed.consts, strict=True)))

    def rest(*arguments: Any) -> Result:
        given = dict(zip(jaxpr.invars, jax.tree.leaves(arguments), strict=True))
        values = _evaluate(inside, known | given)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), [_read(values, x) for x in jaxpr.outvars]
        )

    return rest
