"""A seeded sample of benchmarks/trials.py."""

import runpy

import pytest
from support import ROOT, by_dtype

TRIALS = runpy.run_path(str(ROOT / "benchmarks" / "trials.py"))


@pytest.mark.parametrize("family", TRIALS["FAMILIES"], ids=lambda family: family.__name__)
def test_no_claim_is_false_and_most_draws_are_solved(family, dtype):
    counts = TRIALS["tally"](family, by_dtype(dtype, 32, 64), seed=2026, draws=5)
    assert counts["false"] == 0 and counts["right"] >= by_dtype(dtype, 3, 4)
