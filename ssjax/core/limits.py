"""Sizes past which a request is refused at once, instead of running out of memory.

A count is a Python integer, which cannot overflow, and is checked before anything is built.
"""

from decimal import Decimal

from ssjax.core.errors import InputError

MOST_STATES = 5_000
MOST_STEPS = 1_000_000
MOST_COEFFICIENTS = 2_000_000
MOST_NUMBERS = 500_000_000
MOST_DIFFERENCES = 500
MOST_MARKS = 20_000
# Scratch space, in numbers, that is not worth saving: 1 GiB.
SPARE_NUMBERS = 2**27


def check_size(count: int, most: int, claim: str, cure: str) -> None:
    """Refuse a count past its limit. `claim` has `{}` where the count belongs."""
    if count > most:
        shown = f"{count:,}" if count < 10**18 else f"{Decimal(count):.1e}"
        raise InputError(f"{claim.replace('{}', shown)}, and the limit is {most:,}. {cure}")


def check_states(count: int) -> None:
    cure = "Lower the orders or the period, or describe the season by a few harmonics."
    check_size(count, MOST_STATES, "The model needs {} states", cure)


def check_coefficients(count: int) -> None:
    cure = "Use fewer series, lags or regressors."
    check_size(count, MOST_COEFFICIENTS, "The model has {} coefficients", cure)


def check_steps(steps: int, name: str = "steps") -> None:
    check_size(steps, MOST_STEPS, name + " is {}", "Ask for fewer.")


def check_numbers(count: int, what: str, cure: str) -> None:
    check_size(count, MOST_NUMBERS, what + " would hold {} numbers", cure)


def check_design(rows: int, columns: int) -> None:
    """Least squares holds about four copies of its design."""
    what = f"A regression of {rows:,} rows on {columns:,} terms"
    check_numbers(4 * rows * columns, what, "Use fewer lags or terms, or a shorter stretch.")


def block_size(count: int, each: int, result: int) -> int:
    """How many of `count` items to work on at once, if each takes `each` numbers meanwhile.

    All of them, unless that takes far more than the `result` itself.
    """
    if count * each <= min(SPARE_NUMBERS + 4 * result, MOST_NUMBERS):
        return count
    return min(max(SPARE_NUMBERS // (4 * each), 1), count)
