"""Sums of independent systems."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.core.composition.rational import (
    Columns,
    filter_of,
    followed,
    joined,
    parallel,
    realisation,
    side_by_side,
    stationary_system,
    system_of,
)
from ssjax.core.integration import in_levels
from ssjax.core.matrices.linalg import block_diagonal, matmul
from ssjax.core.polynomials import Polynomial, least_common_multiple, quotient
from ssjax.core.system import TIMED_FIELDS, Start, System


def on_inputs(system: System, positions: Sequence[int], count: int) -> System:
    """The system for `count` inputs, of which its own stand at these positions."""
    if list(positions) == list(range(count)) and count:
        return system
    placing = jnp.asarray(np.eye(count)[np.array(positions, int)])
    gains = {
        name: matmul(gain, placing) if len(positions) else None
        for name in ("state_input", "obs_input", "regression")
        if (gain := getattr(system, name)) is not None
    }
    form = system.differenced
    return system.replace(differenced=form and on_inputs(form, positions, count), **gains)


def differences_of(form: System) -> tuple[Polynomial, ...]:
    """The difference polynomial of each series."""
    return form.difference or ((1.0,),) * form.n_series


def steady_form(system: System) -> System | None:
    """The stationary form, if it has been running unchanged since the infinite past."""
    form = system.stationary_form()
    if form is None or form.start.mean is not None:
        return None
    timed = (np.ndim(getattr(form, name)) > axes for name, axes in TIMED_FIELDS.items())
    return None if any(timed) else form


def noise_offsets(systems: Sequence[System]) -> list[int]:
    """Where each system's noises start among those of all, and where the last end."""
    return np.cumsum([0, *(each.noise_cov.shape[-1] for each in systems)]).tolist()


def independent_starts(levels: Sequence[System]) -> Start:
    """The start of the stacked states of systems in levels."""
    means, covs, diffuse = zip(*(each.start for each in levels), strict=True)
    return Start(jnp.concatenate(means), block_diagonal(*covs), block_diagonal(*diffuse))


def add_systems(systems: Sequence[System], exog: Float[Array, "time r"]) -> System:
    """The sum of independent systems with the same inputs.

    Its states and noises are those of each system in levels, in turn. If each has a stationary
    form, so has the sum, with the least common multiple of their differences.
    """
    levels = [in_levels(each, exog) for each in systems]
    offsets = noise_offsets(levels)
    columns = Columns.of(levels, offsets[-1], exog.shape[1])
    parts = [realisation(each, columns, at) for each, at in zip(levels, offsets, strict=False)]
    total = parts[0]._replace(
        transition=joined([part.transition for part in parts]),
        observation=side_by_side([part.observation for part in parts]),
        loading=side_by_side([part.loading for part in parts], -2),
        direct=functools.reduce(jnp.add, (part.direct for part in parts)),
    )
    forms = [form for each in systems if (form := steady_form(each)) is not None]
    return system_of(
        total,
        columns,
        block_diagonal(*(each.noise_cov for each in levels)),
        start=independent_starts(levels),
        differenced=_add_forms(forms, exog.shape[1]) if len(forms) == len(systems) else None,
    )


def _add_forms(forms: Sequence[System], inputs: int) -> System | None:
    own = [differences_of(form) for form in forms]
    common = [each for series in zip(*own, strict=True) if (each := least_common_multiple(series))]
    if len(common) < forms[0].n_series:
        return None
    offsets = noise_offsets(forms)
    columns = Columns.of(forms, offsets[-1], inputs)
    terms = [
        followed(filter_of(form, columns, at), list(map(quotient, common, difference)))  # type: ignore[arg-type]
        for form, at, difference in zip(forms, offsets, own, strict=False)
    ]
    regressions = [form.regression for form in forms if form.regression is not None]
    return stationary_system(
        functools.reduce(parallel, terms),
        columns,
        block_diagonal(*(form.noise_cov for form in forms)),
        regression=sum(regressions) if regressions else None,
        difference=tuple(common),
    )
