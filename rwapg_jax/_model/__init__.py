"""F bound to a start: its evaluations, its curvature and its metric."""
