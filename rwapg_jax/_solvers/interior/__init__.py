"""A primal-dual interior-point method for a smooth f with piecewise-linear terms."""
