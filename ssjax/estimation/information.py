"""The gradient and the information matrices, for the parameters as they are reported."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.batch.blocks import over_series
from ssjax.core.errors import InputError
from ssjax.core.limits import check_numbers
from ssjax.core.matrices.linalg import each_date, matmul, whitener
from ssjax.core.parameters import table_of, with_values
from ssjax.estimation.inversion import Uncertainty, by_free_values, invert_information
from ssjax.estimation.likelihood import guarded_likelihood, innovations_program
from ssjax.estimation.objective import criterion, outer, with_slopes
from ssjax.estimation.options import IN_TWO_STEPS, ONLY_SANDWICH
from ssjax.estimation.portfolio import adjoint
from ssjax.estimation.portfolio.uncertainty import TwoSteps
from ssjax.estimation.reverse import reversible
from ssjax.kernels.filter import Filter
from ssjax.kernels.linear.propagation import expected_gram
from ssjax.kernels.outputs import Innovations
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.linear import LinearModel
from ssjax.runtime.compilation import compiled
from ssjax.runtime.sharing import is_sharing

# Up to this many parameters, second derivatives are quickest by forward mode twice.
_MOST_FORWARD = 6

# The interpreter holds this many second derivatives of every array at once.
_PAIRS_AT_ONCE = 128
_USE_SANDWICH = "Use another kind of covariance."

# The information on the outside of each kind of sandwich.
_BREAD = {"sandwich": "hessian", "expected_sandwich": "expected"}


def _by_pairs(function: Callable[[Array], Array], point: Float[Array, " f"]) -> tuple[Array, Array]:
    """The gradient and Hessian by forward mode twice, for each pair of directions once."""

    def along(pair: Float[Array, "2 f"]) -> tuple[Array, Array]:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (pair[0],))[1], (point,), (pair[1],))

    size = len(point)
    pairs = np.transpose(np.triu_indices(size))
    chunks = -(-len(pairs) // _PAIRS_AT_ONCE)
    directions = np.eye(size)[np.resize(pairs, (chunks, -(-len(pairs) // chunks), 2))]
    slopes, second = (each.ravel() for each in lax.map(jax.vmap(along), directions))
    place = np.zeros((size, size), int)
    place[*pairs.T] = place[*pairs.T[::-1]] = range(len(pairs))
    return slopes[place.diagonal()], second[place]


@partial(compiled, patience=3.0)
def _curvature(
    model: Model, sample: Sample, *, filter: Filter, objective: str
) -> tuple[Array, Array]:
    rebuilt, point = by_free_values(model)
    is_forward = is_sharing() or len(point) <= _MOST_FORWARD
    sample = sample.replace(early_exit=is_forward)

    def loglike(free: Array) -> Array:
        return criterion(rebuilt(free), sample, filter, objective).loglike

    if is_sharing():
        gradient, hessian = _by_pairs(loglike, point)
    else:
        slopes = jax.jacfwd(loglike) if is_forward else jax.grad(loglike)
        gradient, hessian, _ = with_slopes(lambda free: (slopes(free), None), point)
    return gradient, -hessian


@compiled
def error_slopes(model: Model, sample: Sample, *, filter: Filter) -> tuple[Array, Array, Array]:
    """The derivatives of the standardised errors, their log-variances and the dates' terms."""
    rebuilt, point = by_free_values(model)

    def parts(free: Array) -> tuple[tuple, None]:
        each = innovations_program.function(rebuilt(free), sample, filter=filter)
        return (each.errors, each.log_var, each.terms), None

    if adjoint.is_large(model):
        cure = "Give the standardised residuals to the tests of ssjax.stats."
        check_numbers(3 * len(point) * sample.y.size, "The residuals' derivatives", cure)
        return adjoint.slopes_in_turn(lambda free: parts(free)[0], point)
    return with_slopes(parts, point)[1]


@compiled
def _expected(model: Model, sample: Sample, *, filter: Filter) -> Array:
    """For a standardised error `z` of variance `f`, this sums `E[dz dz'] + dlog f dlog f' / 4`."""

    if not isinstance(model, LinearModel):
        return _expected_given_the_past(model, sample, filter)

    def slopes(data: Sample) -> Array:
        errors = error_slopes(model, data, filter=filter)[0]
        return errors.reshape(len(errors), -1).T

    log_var = error_slopes(model, sample, filter=filter)[1]
    return expected_gram(model.system(sample.exog), sample, slopes) + 0.25 * outer(log_var)


def _expected_given_the_past(model: Model, sample: Sample, filter: Filter) -> Array:
    """A Gaussian date of mean `m` and variance `F` adds `dm' F^-1 dm + tr(F^-1 dF F^-1 dF) / 2`."""
    general = model.filter_for(None)
    if jax.eval_shape(lambda: guarded_likelihood(model, sample, general)).errors is None:
        raise InputError(
            f"The expected information of {model.title()} has no closed form. Use 'hessian', "
            "'opg' or 'sandwich'."
        )
    rebuilt, point = by_free_values(model)

    def moments(free: Array) -> tuple[tuple, Innovations]:
        each = innovations_program.function(rebuilt(free), sample, filter=filter)
        return (each.mean[..., None], each.cov), each

    check_numbers(4 * len(point) * sample.y.size * model.n_series, "The derivatives", _USE_SANDWICH)
    _, (mean, cov), each = with_slopes(moments, point)
    inverse = each_date(whitener, each.cov, each.used)[0]
    return outer(matmul(inverse, mean)) + 0.5 * outer(matmul(matmul(inverse, cov), inverse.mT))


@over_series
def information_each(
    model: Model,
    sample: Sample,
    own: None,
    shared: None,
    *,
    filter: Filter,
    objective: str,
    kind: str,
) -> Array:
    """`Information.matrix`, for each series of a block."""
    if kind == "hessian":
        return _curvature.function(model, sample, filter=filter, objective=objective)[1]
    if kind == "expected":
        return _expected.function(model, sample, filter=filter)
    return outer(error_slopes.function(model, sample, filter=filter)[2])


class Information:
    """The derivatives of one fitted model on one series, each computed when first asked for."""

    def __init__(self, model: Model, block: Block, filter: Filter, objective: str) -> None:
        self.model, self.block, self.filter, self.objective = model, block, filter, objective
        self._second_order: tuple[np.ndarray, np.ndarray] | None = None
        self._matrices: dict[str, np.ndarray] = {}
        self._steps = TwoSteps(model, block, objective) if objective in IN_TWO_STEPS else None

    @staticmethod
    def of_block(
        model: Model, values: np.ndarray, block: Block, filter: Filter, objective: str, kind: str
    ) -> list["Information"]:
        """That of each series, with the matrices behind one kind of covariance found together."""
        each = [
            Information(with_values(model, own), block.take([at]), filter, objective)
            for at, own in enumerate(values)
        ]
        if objective in IN_TWO_STEPS or adjoint.is_large(model):
            return each
        for part in (_BREAD[kind], "opg") if kind in _BREAD else (kind,):
            static = {"filter": filter, "objective": objective, "kind": part}
            found = information_each(model, values, block, None, None, **static)
            for one, matrix in zip(each, found, strict=True):
                one._matrices[part] = matrix
        return each

    @property
    def _reversible(self) -> Sample:
        return reversible(self.block)

    def gradient_and_hessian(self) -> tuple[Float[np.ndarray, " f"], Float[np.ndarray, "f f"]]:
        """The gradient of the log-likelihood, and minus its Hessian.

        After two steps, each parameter has the gradient of its own step, and there is no Hessian.
        """
        if not len(table_of(self.model).free):
            return np.zeros(0), np.zeros((0, 0))
        if self._steps is not None:
            return self._steps.gradient(), np.zeros((0, 0))
        if (
            self._second_order is None
            and self.objective == "exact"
            and adjoint.is_large(self.model)
        ):
            self._second_order = adjoint.curvature(self.model, self._reversible, filter=self.filter)
        if self._second_order is None:
            sample = self.block.sample()
            self._second_order = _curvature(
                self.model, sample, filter=self.filter, objective=self.objective
            )
        return self._second_order

    def matrix(self, kind: str) -> Float[np.ndarray, "f f"]:
        """The information of one kind: "hessian", "expected" or "opg"."""
        if kind in self._matrices:
            return self._matrices[kind]
        if kind == "hessian" or not len(table_of(self.model).free):
            return self.gradient_and_hessian()[1]
        if kind == "expected":
            return _expected(self.model, self.block.sample(), filter=self.filter)
        if adjoint.is_large(self.model):
            return adjoint.score_products(self.model, self._reversible, self.filter)
        scores = error_slopes(self.model, self.block.sample(), filter=self.filter)[2]
        return scores @ scores.T

    def uncertainty(self, kind: str, on_boundary: Bool[np.ndarray, " f"]) -> Uncertainty:
        """The covariance with the parameters on a boundary held there."""
        if self._steps is not None:
            if kind != "sandwich":
                raise InputError(ONLY_SANDWICH)
            return self._steps.uncertainty(on_boundary)
        inside = np.ix_(~on_boundary, ~on_boundary)
        inverse, flat = invert_information(self.matrix(_BREAD.get(kind, kind))[inside])
        if kind in _BREAD:
            inverse = inverse @ self.matrix("opg")[inside] @ inverse
        cov, unidentified = (
            np.full((len(on_boundary),) * 2, np.nan),
            np.zeros(len(on_boundary), bool),
        )
        cov[inside] = np.where(flat[:, None] | flat, np.nan, inverse)
        unidentified[~on_boundary] = flat
        curved = np.zeros_like(cov)
        curved[inside] = inverse
        return Uncertainty(cov, unidentified, curved)
