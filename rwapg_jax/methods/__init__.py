"""How one step is taken: one file for each family of methods."""
