"""Systems as the arguments of shared kernels.

States and noises that are always zero change nothing, nor do diffuse constants that move nothing.
So a kernel compiled for a few sizes serves every smaller system. The letters of the axes are `t`
for rows, `h` for steps ahead, `n` for states, `d` for diffuse constants and `q` for noises.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssjax.core.integration import in_levels
from ssjax.core.system import Companion, Dense, Start, System
from ssjax.kernels.sample import ROW_CLASSES, Sample
from ssjax.runtime.sharing import (
    Padded,
    call_shared,
    is_sharing,
    require_compiling,
    size_class,
    unpadded,
)

# Past these sizes the structure of a transition matters more than the time to compile for it.
MOST_DENSE, _MOST_COMPANION = 64, 512


class Matrices(NamedTuple):
    """A system as plain arrays. A companion `transition` is given by its first block column."""

    transition: Any
    observation: Any
    state_noise: Any
    obs_noise: Any
    noise_cov: Any
    state_intercept: Any = None
    obs_intercept: Any = None
    start: Start = Start()

    @staticmethod
    def of(system: System) -> "Matrices":
        """Its dynamics, without its means or its start."""
        if system.n_states > (_MOST_COMPANION if system.observer_form else MOST_DENSE):
            require_compiling()
        if system.observer_form:
            assert isinstance(system.transition, Companion)
            transition = Padded(system.transition.feedback, "nm")
        else:
            transition = Padded(system.transition.dense(), "tnn")
        return Matrices(
            transition,
            Padded(system.observation, "tmn"),
            Padded(system.state_noise, "tnq"),
            Padded(system.obs_noise, "tmq"),
            Padded(system.noise_cov, "tqq"),
        )

    def system(self, observer_form: bool) -> System:
        size = self.observation.shape[-1]
        transition = Companion(self.transition, size) if observer_form else Dense(self.transition)
        return System(transition, *self[1:-1], start=self.start, observer_form=observer_form)


def _with_means(system: System, sample: Sample) -> Matrices:
    """A system in levels, with its inputs folded into its intercepts."""
    mean, cov, diffuse = system.start
    drift, level = system.state_intercept, system.obs_offset(sample.exog)
    if system.state_input is not None:
        drift = system.state_offset(sample.exog)
    return Matrices.of(system)._replace(
        state_intercept=Padded(np.zeros(system.n_states) if drift is None else drift, "tn"),
        obs_intercept=Padded(
            np.zeros((len(sample.y), system.n_series)) if level is None else level, "tm"
        ),
        start=Start(Padded(mean, "n"), Padded(cov, "nn"), Padded(diffuse, "nd")),  # type: ignore[arg-type]
    )


def _sizes(system: System, rows: int, differentiated: bool) -> dict[str, int]:
    """A kernel that runs once is best shared widely. One that a search repeats must fit closely."""
    noises, diffuse = system.noise_cov.shape[-1], system.start.diffuse
    assert diffuse is not None
    if not differentiated:
        states = size_class(system.n_states, 32)
        return {
            "t": size_class(rows, *ROW_CLASSES),
            "n": states,
            "d": states,
            "q": size_class(noises, 16),
        }
    states = size_class(system.n_states, 4, 16)
    return {
        "t": size_class(rows, *ROW_CLASSES),
        "n": states,
        "d": states if diffuse.shape[1] else 0,
        "q": size_class(noises, system.n_series, 4, 16),
    }


def shared_in_levels(
    gives: Any, differentiated: bool = False, **classes: tuple[int, ...]
) -> Callable[[Callable], Callable]:
    """Share a kernel `function(system, sample, *more, **static)` that puts its system in levels.

    `gives` and `differentiated` are as in `call_shared`. `more` may hold `Padded` arrays, and
    `classes` has the sizes for any further letters that they use. A static `steps` is padded too.
    """

    def decorate(kernel: Callable) -> Callable:
        @functools.wraps(kernel)
        def on_matrices(matrices: Matrices, *more: Any, observer_form: bool, **static: Any) -> Any:
            return kernel(matrices.system(observer_form), *more, **static)

        @functools.wraps(kernel)
        def call(system: System, sample: Sample, *more: Any, **static: Any) -> Any:
            if not is_sharing():
                return kernel(system, sample, *unpadded(more), **static)
            system, steps = in_levels(system, sample.exog), static.get("steps", 0)
            if system.n_states > MOST_DENSE:  # padding would waste much of a costly covariance
                require_compiling()
            ahead = size_class(steps, 64) if steps else 0
            sizes = _sizes(system, len(sample.y) + ahead - steps, differentiated)
            return call_shared(
                on_matrices,
                (_with_means(system, sample), sample.padded(), *more),
                gives,
                sizes | {"h": ahead} | classes,
                sizes={"h": steps},
                differentiated=differentiated,
                observer_form=system.observer_form,
                **static | ({"steps": ahead} if steps else {}),
            )

        return call

    return decorate
