"""One file for each family of methods, and the two drivers that repeat their steps."""
