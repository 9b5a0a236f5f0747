"""Fast paths for sparse linear models. They only supply starts, which the general solver checks."""
