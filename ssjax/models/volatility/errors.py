"""The law of a volatility model's standardised errors, and its parameters."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ssjax.core.errors import InputError
from ssjax.core.node import Node
from ssjax.core.parameters import Parameter, parameter
from ssjax.kernels.volatility.shapes import GeneralisedError, Normal, Shape, SkewedStudent, Student
from ssjax.models.arguments import Numbers, as_vector
from ssjax.models.volatility.constraints import Tails


class _Kind(NamedTuple):
    shape: type[Shape]
    title: str = ""
    tails: Tails | None = None
    start: tuple[float, ...] = ()


_FREEDOM = Tails(2.0, 2.01, 1e6)
KINDS = {
    "normal": _Kind(Normal),
    "t": _Kind(Student, " with Student t errors", _FREEDOM, (8.0,)),
    "skewt": _Kind(SkewedStudent, " with skewed t errors", _FREEDOM, (8.0, 0.0)),
    # Below 1 the density has a cusp, and the likelihood one at every observation.
    "ged": _Kind(GeneralisedError, " with generalised errors", Tails(0.0, 1.01, 500.0), (1.5,)),
}
_MOST_SKEW = 0.999


class Errors(Node):
    """`nu` and `skew` have no entries where the law has no such parameter."""

    nu: Parameter
    skew: Parameter
    name: str = eqx.field(static=True)

    @staticmethod
    def of(name: str, nu: Numbers | None, skew: Numbers | None) -> "Errors":
        kind = KINDS[name]
        if kind.tails is None and nu is not None:
            raise InputError("nu was given for normal errors. Add dist='t', or leave it out.")
        if name != "skewt" and skew is not None:
            raise InputError("skew was given for symmetric errors. Add dist='skewt', or omit it.")
        tails = asymmetry = parameter([], [])
        if kind.tails is not None:
            value = as_vector(kind.start[0] if nu is None else nu, "nu")
            limits = {"lower": kind.tails.limit, "constraint": kind.tails}
            tails = parameter(value, "nu", role="" if kind.tails.limit else "positive", **limits)  # type: ignore[arg-type]
        if name == "skewt":
            value = as_vector(0.0 if skew is None else skew, "skew")
            asymmetry = parameter(value, "skew", role="lag", lower=-_MOST_SKEW, upper=_MOST_SKEW)
        return Errors(tails, asymmetry, name)

    @property
    def is_normal(self) -> bool:
        return self.name == "normal"

    @property
    def title(self) -> str:
        return KINDS[self.name].title

    @property
    def start(self) -> Float[np.ndarray, " k"]:
        return np.array(KINDS[self.name].start)

    @property
    def least_nu(self) -> float | None:
        """The lower end of the search for `nu`, if it is estimated and has come to that."""
        tails = KINDS[self.name].tails
        if tails is None or self.nu.entries[0].fixed:
            return None
        return tails.least if abs(self.nu.value[0] - tails.least) < 1e-4 else None

    def shape(self) -> Shape:
        """It is traced."""
        values = (jnp.asarray(each.value)[0] for each in (self.nu, self.skew) if each.entries)
        return KINDS[self.name].shape(*values)
