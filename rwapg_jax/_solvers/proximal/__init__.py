"""The solver for a g with an exact prox: proximal gradient steps, with Newton steps between them."""
