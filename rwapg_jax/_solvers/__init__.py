"""The three solvers, the driver that runs them, and the choice among them."""
