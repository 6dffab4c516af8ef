"""Checks on the kinds of argument that many functions take."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssjax.core.errors import InputError
from ssjax.core.limits import check_coefficients


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """An argument that must be an integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def default_names(count: int) -> tuple[str, ...]:
    """The names of regressors that have none."""
    check_coefficients(count)
    return tuple(f"x{position + 1}" for position in range(count))


def input_spec(exog: int | str | Sequence[str] | None) -> tuple[str, ...] | None:
    """The names meant by a constructor's `exog`, which is a count or the names themselves."""
    if exog is None:
        return None
    if isinstance(exog, int | np.integer):
        return default_names(whole_number(exog, "exog"))
    names = (exog,) if isinstance(exog, str) else tuple(exog)
    if getattr(exog, "ndim", 1) != 1 or not all(isinstance(name, str) for name in names):
        raise InputError(
            "A model's exog is the number of regressors or a list of their names. Pass their "
            "values to fit(model, y, exog)."
        )
    return tuple(map(str, names))


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    """An argument that must be one of a few words."""
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, allowed))}.")
    return value


def is_mapping(value: Any) -> bool:
    """Whether `dict(value)` goes by its keys, as for a pandas series."""
    return hasattr(value, "keys")
