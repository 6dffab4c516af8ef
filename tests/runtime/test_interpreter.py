"""The interpreter gives what XLA gives, at the edges of each operation too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from ssjax.core.windows import window, with_window
from ssjax.runtime.interpreter import Interpreted, Stopwatch, stopwatch
from ssjax.runtime.operations import RULES
from ssjax.runtime.programs import equations

UNARY = (
    "negative abs sign square sqrt exp exp2 expm1 log log1p sin cos tan arcsin arccos arctan tanh "
    "arctanh floor ceil isfinite"
)
BINARY = (
    "add subtract multiply divide maximum minimum fmod remainder power equal not_equal less "
    "less_equal greater greater_equal"
)


def elementwise(x, at):
    edges = jnp.concatenate([x.ravel(), jnp.array([0.0, 1.0, -1.0, jnp.inf, -jnp.inf, jnp.nan])])
    special = [lax.rsqrt, lax.logistic, lax.erf, lax.erfc, lax.lgamma, lambda x: x**-3]
    return (
        [getattr(jnp, name)(edges) for name in UNARY.split()],
        [getattr(jnp, name)(edges[:, None], edges) for name in BINARY.split()],
        [function(edges) for function in special],
        [lax.clamp(-0.5, edges, 0.5), jnp.where(edges > 0, edges, 1), edges.astype(bool)],
    )


def integers(x, at):
    other, flags = at[::-1] * 2 + 1, x > 0
    logic = [flags & flags[0], flags | flags[0], flags ^ flags[0], ~flags, flags.astype(float)]
    return (
        at // other,
        at % other,
        lax.div(at, other),
        lax.rem(at, other),
        at**2,
        logic,
        (3 * x).astype(int),
    )


def reductions(x, at):
    functions = (
        jnp.sum,
        jnp.prod,
        jnp.max,
        jnp.min,
        jnp.argmax,
        jnp.argmin,
        jnp.cumsum,
        jnp.cumprod,
    )
    flags = [(x > 0).any(axis=0), (x > 0).all(axis=1), (x > 0).sum()]
    running = [lax.cummax(x, 1), lax.cummin(x, 0, reverse=True), x[:0].max(axis=0, initial=-1.0)]
    return [function(x, axis=axis) for function in functions for axis in (0, 1)], flags, running


def shapes(x, at):
    cube = x[:, None] * x[:2]
    return [
        x @ x.T,
        x[0] @ x[1],
        jnp.einsum("abc,dbc->bda", cube, cube),
        jnp.einsum("ab,cd->cadb", x, x),
        cube.transpose(2, 0, 1).reshape(5, -1),
        x[::-1, 1::2],
        jnp.stack([x, x], 1),
        jnp.unstack(x),
        jnp.split(x, [1, 3], 1),
        jnp.tile(x, (2, 1)),
        jnp.concatenate([x, x[:0], x]),
        jnp.tril(x),
        lax.pad(x, 7.0, [(1, -1, 1), (-2, 3, 0)]),
        lax.reshape(x, (20,), (1, 0)),
        x[:1].squeeze(0),
    ]


def indexing(x, at):
    return [
        x[at],
        x[:, at],
        x[at, at[::-1]],
        x.at[at].get(mode="fill"),
        x.at[at].get(mode="clip"),
        x.at[at].add(1.0),
        x.at[:, at[:1]].set(2.0),
        x.at[at, at].add(x[0, 0]),
        jnp.diag(x[0]),
        jnp.take_along_axis(x, at[None] % 4, axis=0),
        lax.dynamic_slice(x, at[:2], (2, 3)),
        jax.vmap(lambda row: with_window(row, -window(row, at[0], 2), at[1]))(x),
        lax.dynamic_update_slice(x, -x[:2, :2], at[2:4]),
        jax.vmap(lambda row, first: lax.dynamic_slice_in_dim(row, first, 2))(x, at[:4]),
        jax.vmap(lambda row, first: lax.dynamic_update_slice_in_dim(row, row[:2], first, 0))(
            x, at[:4]
        ),
    ]


def control(x, at):
    def halved(value):
        return lax.while_loop(lambda v: jnp.abs(v) > 0.1, lambda v: v / 2, value)

    scans = [
        lax.scan(lambda total, row: (total * x[0] + row, total), x[1], x, reverse=reverse)
        for reverse in (False, True)
    ]
    chosen = lax.switch(at[0], [jnp.sin, jnp.cos, jnp.exp], x)
    square = x[:, :4] + 5 * jnp.eye(4)
    return jax.vmap(halved)(x[0]), scans, chosen, jnp.linalg.solve(square, x), jnp.sort(x)


def derivatives(x, at):
    def function(x):
        return jnp.tanh(x[at % 4] @ x.T).sum() + lax.scan(lambda a, b: (a * b, a), x[0], x)[1].max()

    return jax.grad(function)(x), jax.jacfwd(function)(x)


FUNCTIONS = [elementwise, integers, reductions, shapes, indexing, control, derivatives]


def arguments(seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((4, 5)), rng.integers(-7, 8, 5)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_it_agrees_with_xla(function):
    stopwatch.set(Stopwatch(np.inf))
    with jax.enable_x64(True), np.errstate(all="ignore"):
        interpreted, fused = Interpreted(jax.make_jaxpr(function)(*arguments(0))), jax.jit(function)
        for seed in range(20):
            pairs = interpreted(*arguments(seed)), jax.tree.leaves(fused(*arguments(seed)))
            for at, (own, expected) in enumerate(zip(*pairs, strict=True)):
                assert (own.dtype, own.shape) == (expected.dtype, expected.shape), at
                assert_allclose(own, expected, rtol=1e-12, atol=1e-14, err_msg=f"output {at}")


def test_those_cases_reach_every_rule():
    with jax.enable_x64(True):
        jaxprs = [jax.make_jaxpr(function)(*arguments(0)).jaxpr for function in FUNCTIONS]
    reached = {equation.primitive.name for jaxpr in jaxprs for equation in equations(jaxpr)}
    # Some are primitives in only one release of JAX, and the others come with the kernels' tests.
    assert set(RULES) - reached <= {
        "stack",
        "unstack",
        "tile",
        "platform_index",
        "unvmap_any",
        "unvmap_max",
    }
