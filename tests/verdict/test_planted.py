"""The promise of OPTIMAL, and of the bound and the gap, on random problems that were made hard."""

import functools
import itertools

import jax
import planted
import pytest
from reference import HEDGING

import jaxph

#: A family, a measure, the bits of a float, and how many of eight seeds progressive hedging solves.
BY_HEDGING = [
    ("mixed", "mix", 64, 8),
    ("mixed", "mix", 32, 6),
    ("linear", "cvar", 64, 6),
    ("linear", "cvar", 32, 5),
    ("smooth", "entropic", 64, 8),
    ("smooth", "evar", 32, 4),
    ("kinked", "nested", 64, 8),
    ("kinked", "regret", 32, 5),
    ("curved", "worst", 64, 7),
    ("simplex", "semideviation", 32, 7),
    ("linear", "spectral", 64, 5),
    ("mixed", "mean", 32, 3),
]


def count_solved(cases, solver):
    solve = functools.partial(jaxph.solve, solver=solver)
    results = {case: planted.judge(*case, solve) for case in cases}
    assert not {case: result for case, result in results.items() if result.startswith("wrong")}
    return list(results.values()).count("OPTIMAL")


@pytest.mark.slow
@pytest.mark.parametrize("bits, share", [(64, 0.94), (32, 0.74)])
def test_interior_steps_solve_most_and_get_none_wrong(bits, share):
    """In float32 most of the rest have offsets so large that rounding the data moves the optimum."""
    cases = list(itertools.product(planted.FAMILIES, planted.MEASURES, range(4)))
    with jax.enable_x64(bits == 64):
        assert count_solved(cases, jaxph.InteriorPoint()) >= share * len(cases)


@pytest.mark.slow
@pytest.mark.parametrize("family, measure, bits, solved", BY_HEDGING)
def test_progressive_hedging_gets_none_wrong(family, measure, bits, solved):
    """One seed may fall the other way on another processor."""
    with jax.enable_x64(bits == 64):
        assert count_solved([(family, measure, seed) for seed in range(8)], HEDGING) >= solved - 1


@pytest.mark.slow
@pytest.mark.parametrize("case", [("smooth", "regret", 0), ("linear", "cvar", 6)], ids=str)
def test_variables_far_from_their_origin_are_shifted(case):
    assert planted.judge(*case, lambda problem, **_: jaxph.solve(problem, jaxph.InteriorPoint())) == "OPTIMAL"
