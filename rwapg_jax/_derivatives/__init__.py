"""Tangents of a solution."""
