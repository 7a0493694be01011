"""The promise of OPTIMAL, and of the bound and the gap, on random problems that were made hard."""

import collections

import jax
import planted
import pytest

QUICK = [("mixed", "mix"), ("linear", "cvar")]
WIDE = [
    ("smooth", "entropic"),
    ("smooth", "evar"),
    ("kinked", "nested"),
    ("kinked", "regret"),
    ("curved", "worst"),
    ("simplex", "semideviation"),
    ("linear", "spectral"),
    ("mixed", "mean"),
]


def check(family, measure, seeds):
    results = {seed: planted.judge(family, measure, seed) for seed in seeds}
    assert not {seed: result for seed, result in results.items() if result.startswith("wrong")}
    return collections.Counter(results.values())["OPTIMAL"] / len(results)


@pytest.mark.slow
def test_hard_problems_get_true_verdicts(precision):
    solved = [check(family, measure, range(12)) for family, measure in QUICK]
    assert sum(solved) / len(solved) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("family, measure", WIDE)
def test_every_measure_gets_true_verdicts(family, measure):
    with jax.enable_x64(WIDE.index((family, measure)) % 2 == 0):
        assert check(family, measure, range(8)) > 0
