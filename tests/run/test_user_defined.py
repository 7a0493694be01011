"""A solve that fails on a user's own measure or set names it, and does not blame a sound one."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxph
from jaxph import RiskConstraint, SolveWarning, Variable, risk, sets
from jaxph._lowering.traced import trace_problem
from jaxph._run.user_defined import measure_faults, set_faults

RETURNS = np.random.default_rng(0).normal(0.05, 0.2, (20, 4))
FUND = jaxph.Problem(
    cost=lambda x, r: -r @ x, variables=Variable(4, domain=sets.Simplex()), scenarios=RETURNS
)


class Deviation(risk.Measure):
    def __init__(self, size):
        self.size = size

    def value(self, costs, probabilities):
        return probabilities @ costs + 0.4 * probabilities @ self.size(costs - probabilities @ costs)


class Own(risk.RegretMeasure):
    def __init__(self, function):
        self.function = function

    def regret(self, excess):
        return self.function(excess)


def of_measures(**changes):
    return " ".join(measure_faults(trace_problem(FUND.replace(**changes))))


@pytest.mark.parametrize(
    "size, name",
    [(jnp.abs, "abs"), (lambda u: jnp.maximum(u, 0), "maximum"), (lambda u: u * jnp.sign(u), "")],
)
def test_a_kink_in_a_measure_is_named(size, name):
    assert f"Deviation has a kink in {name}" in of_measures(risk=risk.CVaR(0.5) + 2 * Deviation(size))
    limits = {"cap": RiskConstraint(Deviation(size), FUND.cost, 1.0)}
    assert "Deviation of risk constraint 'cap' has a kink" in of_measures(risk_constraints=limits)


def test_a_regret_that_breaks_the_axioms_is_named():
    assert "regret must be nondecreasing" in of_measures(risk=risk.Nested(Own(jnp.abs)))
    assert "regret must be convex" in of_measures(risk=Own(lambda t: 2 * jnp.clip(t, 0, 1)))


def test_sound_measures_are_not_blamed():
    for measure in (
        Deviation(lambda u: jnp.maximum(u, 0) ** 2),
        Deviation(lambda u: jnp.logaddexp(u, 0)),
        Own(lambda t: t + 0.8 * abs(t)),
        risk.MeanSemideviation(0.5),
    ):
        assert not of_measures(risk=measure)


class Lots(sets.Set):
    def project(self, x):
        return jnp.round(x, 2)


SETS = {
    "rounds": (sets.Projection(jnp.round), True),
    "a subclass": (Lots(), True),
    "by scenario": (lambda r: sets.Projection(lambda x: jnp.round(x / r) * r), True),
    "a sphere": (sets.Projection(lambda x: x / jnp.linalg.norm(x)), True),
    "sparse": (sets.Projection(lambda x: jnp.where(abs(x) == abs(x).max(), x, 0)), True),
    "not the nearest": (sets.Projection(lambda x: (y := jnp.maximum(x, 1e-9)) / y.sum()), True),
    "a box": (sets.Projection(lambda x: jnp.clip(x, 1e4, 2e4)), False),
    "a simplex": (sets.Projection(sets.Simplex().project), False),
    "a ball": (
        lambda r: sets.Projection(lambda x: r + (x - r) / jnp.maximum(jnp.linalg.norm(x - r), 1)),
        False,
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_a_projection_is_blamed_only_if_it_is_none(name, precision):
    domain, faulty = SETS[name]
    traced = trace_problem(FUND.replace(variables=Variable(4, domain=domain)), any_set=True)
    assert len(list(set_faults(traced, {"x": np.full(4, 0.25)}))) == faulty


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, message",
    [
        ({"risk": Deviation(jnp.abs)}, "Deviation has a kink in abs"),
        (
            {
                "cost": lambda x, r: (x.sum() - 2.5) ** 2 + ((x - 9 * r) ** 2).sum(),
                "variables": Variable(4, domain=sets.Projection(jnp.round)),
            },
            "variable 'x' is not that of a convex set",
        ),
        (
            {
                "cost": lambda x, demand: x + 3 * jnp.maximum(demand - x, 0),
                "variables": Variable(domain=sets.Projection(jnp.round)),
                "scenarios": np.repeat([2.3, 4.4, 7.6, 9.5], 5),
            },
            "variable 'x' is not that of a convex set",
        ),
    ],
)
def test_the_warning_gives_the_fault_and_no_guess(changes, message):
    with pytest.warns(SolveWarning, match=message) as caught:
        jaxph.solve(FUND.replace(**changes))
    assert not any(guess in str(caught[0].message) for guess in ("collinear", "tol", "float32"))
