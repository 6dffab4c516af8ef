"""How a search judges a step, and a race a search. It serves floats and traced arrays alike."""

from typing import Any

# A step is taken if it gains this share of what its slope promises (Armijo's test). Where values
# differ by rounding alone, it must instead leave no more than the second share of the slope.
ARMIJO, FLATTER = 1e-4, 0.9
# A refused step is cut to a share between these, at most so many times.
SHORTENING, MOST_BACKTRACKS = (0.1, 0.5), 30
# Powell's damping: one update keeps at least this share of the curvature along its step.
LEAST_KEPT = 0.2
# Within `SLACK` of its tolerance, a search for a smooth optimum ends in two or three steps.
MOST_LINGERING = 10
# A search with a scaled gradient below this has shown where its optimum is.
AT_REST = 0.1
# No search goes on for the hope of beating the best by less than this.
_TRIFLE = 1e-4
# On a ridge, a search can gain hundreds of times what its quadratic model expects.
_OPTIMISM = 2000.0
# A search's pace is its gain over this many steps.
_STEPS_A_PACE = 25


def value_noise(value: Any, count: Any, epsilon: float) -> Any:
    """The rounding error of a log-likelihood of `count` values."""
    return epsilon**0.65 * count + 64 * epsilon * abs(value)


def is_hopeless(value: Any, expected: Any, best: Any) -> Any:
    """Whether a search that expects this gain cannot get below the `best` value."""
    return value - _OPTIMISM * expected > best - _TRIFLE


def is_too_slow(path: list[float], steps_left: int, best: float) -> bool:
    """On the host: whether values that kept their pace would still not get below the `best`."""
    if len(path) <= _STEPS_A_PACE:
        return False
    pace = (path[-1 - _STEPS_A_PACE] - path[-1]) / _STEPS_A_PACE
    return path[-1] - pace * steps_left > best + _TRIFLE
