"""Why a run stopped."""

import enum


class Status(enum.IntEnum):
    """The codes in `solution.status`. `Status(code).message` says what to try."""

    RUNNING = -1
    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    UNBOUNDED = 4
    L_TOO_SMALL = 5
    LINE_SEARCH_FAILED = 6
    INVALID_INPUT = 7

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The run has not stopped. Take more steps.",
    Status.CONVERGED: "Converged: the returned point meets the stopping rule.",
    Status.MAX_STEPS: (
        "Reached max_steps. Raise it, or pass solution.state as x0 to resume. Putting the variables on "
        "one scale shortens the run; if x keeps growing, check that the objective has a minimum."
    ),
    Status.STALLED: (
        "Stalled at this precision: rounding hides any further progress. Loosen tol, use float64, or put "
        "the variables on one scale. Check too that f is smooth, and that a fixed L is not far too large."
    ),
    Status.NON_FINITE: (
        "Met a non-finite value or gradient (NaN or inf). Check the data, and start where f is "
        "differentiable: write sum(x**2), not norm(x)**2. Only the default method steps back into f's domain."
    ),
    Status.UNBOUNDED: (
        "The objective appears unbounded below. Check the sign of f, or add a penalty or a constraint."
    ),
    Status.L_TOO_SMALL: (
        "The run diverged because the fixed L is too small for the curvature of f. Raise L, or use a "
        "method with a line search."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step. Check that f is smooth and finite near x, that its "
        "gradient is right, and that the prox returns finite points."
    ),
    Status.INVALID_INPUT: (
        "An invalid parameter, such as a negative weight, lower > upper, mu >= L, a bad label or an alpha "
        "outside (mu/L, 1). Build the argument outside jit to see which, or use the schedule's is_valid."
    ),
}


class ConvergenceWarning(UserWarning):
    """A run outside `jit` stopped without converging."""
