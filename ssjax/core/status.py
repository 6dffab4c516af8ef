"""Why a search ended."""

import enum


class Status(enum.IntEnum):
    """Why the optimiser stopped. Comparing an array with `.value` is many times quicker."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITERATIONS = 2
    STALLED = 3
    NOT_FINITE = 4
    DEGENERATE = 5
    INVALID_DATA = 6

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "the scaled gradient passed its test",
    Status.MAX_ITERATIONS: (
        "the iterations ran out before the gradient test passed; raise max_iterations, simplify "
        "the model, or difference data that trend or explode"
    ),
    Status.STALLED: (
        "the line search found no better point, and the gradient test did not pass; the optimum "
        "may be on the edge of the feasible region, or the model unidentified"
    ),
    Status.NOT_FINITE: "the likelihood is not finite at any starting point; give a feasible start",
    Status.DEGENERATE: (
        "the fit is degenerate: the model predicts the data exactly, as it does a constant series, "
        "so the likelihood is unbounded"
    ),
    Status.INVALID_DATA: "the data cannot be used",
}
