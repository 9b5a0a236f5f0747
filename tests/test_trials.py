"""A seeded sample of benchmarks/trials.py."""

import runpy
from pathlib import Path

import pytest
from support import by_dtype

TRIALS = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "trials.py"))


@pytest.mark.parametrize("family", TRIALS["FAMILIES"], ids=lambda family: family.__name__)
def test_no_claim_is_false_and_most_draws_are_solved(family, dtype):
    counts = TRIALS["tally"](family, by_dtype(dtype, 32, 64), seed=2026, draws=5)
    # In float64 a quarter of the runs down a tilted valley use up their steps before the ray is clear.
    least = by_dtype(dtype, 3, 2 if family.__name__ == "tilted_valleys" else 4)
    assert counts["false"] == 0 and counts["right"] >= least
