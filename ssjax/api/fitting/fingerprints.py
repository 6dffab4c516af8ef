"""What tells the model and the options of one checkpoint from those of another.

A built-in model is known by its recipe, which outlives an upgrade. A user's code is known by the
program that it traces to, which holds every field, closure, global and callee that takes part.
"""

import dataclasses
import hashlib
from collections import namedtuple
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ssjax.batch.checkpoint import UNCHECKED_MODEL, digest
from ssjax.core.arguments import is_mapping
from ssjax.core.errors import InputError
from ssjax.core.parameters import parameters_of, table_of, values_of, with_values
from ssjax.estimation.driver import data_problems, guesses
from ssjax.estimation.options import Options
from ssjax.io.saved.recipes import fingerprint
from ssjax.kernels.sample import Block, Sample, padded_length
from ssjax.models.base import Model
from ssjax.series.panel import Panel


def fingerprints(model: Model, options: Options, panel: Panel) -> dict[str, str]:
    """The identity of a run of `fit_many`, less its data."""
    identity = _model(model, panel) | {"options": digest([_options(options)])}
    if options.uses_optax:
        identity["optimiser"] = _optimiser(options.method, len(table_of(model).free))
    return identity


def _program(function: Callable, *arguments: Any) -> str:
    """StableHLO, which unlike a printed jaxpr has no addresses, and the arrays that it uses."""
    with jax.enable_x64(True):
        traced = jax.jit(function).trace(*arguments)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
        # Some versions of JAX leave large constants out of the text.
        return digest([text, *map(_hashed, _constants(traced.jaxpr))])


def _constants(jaxpr: Any) -> Iterator[Any]:
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

    if isinstance(jaxpr, ClosedJaxpr):
        yield from jaxpr.consts
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal) and np.ndim(atom.val))
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else [value]:
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from _constants(inner)


def _hashed(array: Any) -> str:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def _is_subclassed(node: Any) -> bool:
    return isinstance(node, Model) and not type(node).__module__.startswith("ssjax.")


def _model(model: Model, panel: Panel) -> dict[str, str]:
    try:
        recipe = fingerprint(model)
    except InputError:
        unchecked = digest(_as_first_released(model))
        return {"model": digest(_traced_model(model, panel)), UNCHECKED_MODEL: unchecked}
    # A user's subclass inherits a recipe that does not describe it.
    is_subclassed = any(map(_is_subclassed, jax.tree.leaves(model, is_leaf=_is_subclassed)))
    return {"model": digest(_traced_model(model, panel) if is_subclassed else recipe)}


def _as_first_released(model: Model) -> list[Any]:
    """What release 0.1.0 knew a model with no recipe by: its text and its numbers."""
    entries = tuple(
        _FirstEntry(name, position, "" if role in ("variance", "positive") else role, *rest[:4])
        for name, position, role, *rest in table_of(model).entries
    )
    return [repr(model), repr(entries), *jax.tree.leaves(model)]


_FirstEntry = namedtuple("Entry", "name position role lower upper fixed tie")  # type: ignore[name-match]


def _traced_model(model: Model, panel: Panel) -> list[Any]:
    """The parameters, the likelihood's program, and the starts for the longest series."""
    longest = panel.lengths.argmax(0, keepdims=True)
    rows = padded_length(int(panel.lengths.max()))
    block = Block(*panel.block(longest, rows), panel.lengths[longest])

    filter = model.filter_for(None)

    def likelihood(values: jax.Array, sample: Sample) -> Any:
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, model)
        return filter.likelihood(with_values(own, values).process(sample.exog), sample)

    marks = [
        ([tuple(entry) for entry in each.entries], type(each.constraint).__name__, each.mapped)
        for each in parameters_of(model)
    ]
    starts = np.zeros(0) if data_problems(model, block) else guesses(model, block)
    program = _program(likelihood, values_of(model), block.sample())
    # The last digits of a start differ from one processor to another.
    return [repr(marks), values_of(model), program, " ".join(f"{x:.5g}" for x in starts.flat)]


def _optimiser(optimiser: Any, size: int) -> str:
    """The program of one step, which holds the rule and its rates."""
    import optax

    rule = optax.with_extra_args_support(optimiser)

    def step(point: jax.Array, slope: jax.Array) -> Any:
        extra = {"value": point.sum(), "grad": slope, "value_fn": jnp.sum}
        return rule.update(slope, rule.init(point), point, **extra)

    return _program(step, *np.zeros((2, max(size, 1))))


def _options(options: Options) -> str:
    """The text of format version 1, and then any further option that is not at its default."""
    rest = {each.name: getattr(options, each.name) for each in dataclasses.fields(options)}
    del rest["covariance"], rest["method"]  # The first changes no estimate.
    start, iterations = rest.pop("start"), rest.pop("max_iterations")
    starts = [start] if is_mapping(start) else start or []
    if not all(is_mapping(each) for each in starts):
        raise InputError(f"start is {start!r}. Map names to values, as in start=model.params.")
    method, usual = ("optax", 10_000) if options.uses_optax else (options.method, 500)
    first = (
        method,
        rest.pop("objective"),
        rest.pop("algorithm"),
        [sorted((name, float(value)) for name, value in dict(each).items()) for each in starts],
        rest.pop("tolerance"),
        usual if iterations is None else iterations,
        rest.pop("max_starts"),
        rest.pop("trace"),
    )
    further = sorted(item for item in rest.items() if item[1] != getattr(Options(), item[0]))
    return repr((*first, *further))
