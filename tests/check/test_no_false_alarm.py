"""Right answers at which a probe leaves the region where the functions are finite or convex."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_optimal

import jaxph
from jaxph import InteriorPoint, Problem, Status, Variable, leq, risk, sets


def limit_in_a_scenario_of_no_weight():
    """The second scenario is the cheaper, and its limit binds."""
    return Problem(
        cost=lambda x, xi: jnp.where(x > xi[0], jnp.inf, xi[1] - x),
        variables=Variable(domain=sets.Box(0, 9)),
        scenarios=np.array([[8.0, 10.0], [3.0, 5.0]]),
        risk=risk.WorstCase(),
    ), 7.0


def queue_near_its_pole():
    """The load ends a thousandth short of the capacity, beyond which the delay is negative."""
    return Problem(
        cost=lambda load, capacity: 1e-6 / (capacity - load) - load,
        constraints=lambda load, capacity: {"stable": leq(load, capacity)},
        variables=Variable(domain=sets.NonNegative()),
        scenarios=np.array([1.0]),
    ), 2e-3 - 1


@pytest.mark.parametrize("make", [limit_in_a_scenario_of_no_weight, queue_near_its_pole])
@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["plain", "jit"]
)
def test_the_optimum_stands(make, transform, precision):
    problem, optimum = make()
    assert_optimal(transform(lambda: jaxph.solve(problem, InteriorPoint()))(), optimum, precision)


def test_a_functions_domain_may_be_part_of_a_conflict():
    problem = Problem(
        cost=lambda x, cap: -jnp.log(x),
        constraints=lambda x, cap: {"cap": leq(x, cap)},
        variables=Variable(),
        scenarios=[-1.0],
    )
    with pytest.warns(jaxph.SolveWarning, match="cap"):
        assert jaxph.solve(problem, InteriorPoint()).status == Status.INFEASIBLE
