"""Linear solvers. They know nothing of the problem that they serve."""
