"""The tests behind every status that makes a claim about the problem.

A solver proposes a point with its multipliers, or a direction. Nothing here imports a solver, or knows how
the proposal was found. docs/stopping.md states the tests for users.
"""
