"""Bad input raises a ValueError that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxph
from jaxph import Problem, ProgressiveHedging, ScenarioTree, Variable, risk, sets


def problem(**changes):
    arguments = {
        "cost": lambda x, xi: jnp.sum((x - xi) ** 2),
        "variables": Variable(2),
        "scenarios": [[1.0, 2], [3, 4]],
    }
    return Problem(**arguments | changes)


def solve(**changes):
    return jaxph.solve(problem(**changes))


FAULTS = {
    "probabilities must sum to 1; got 0.9": lambda: problem(probabilities=[0.5, 0.4]),
    "probabilities.*-0.5 at index 1": lambda: problem(probabilities=[1.5, -0.5]),
    "probabilities.*nan": lambda: problem(probabilities=[np.nan, 1]),
    r"probabilities.*\(2,\).*\(3,\)": lambda: problem(probabilities=[0.2, 0.3, 0.5]),
    r"scenarios\['a'\].*NaN.*\(1, 0\)": lambda: problem(scenarios={"a": np.array([[1], [np.nan]])}),
    r"scenarios\['a'\] has 2.*scenarios\['b'\] has 3": lambda: problem(
        scenarios={"a": np.ones(2), "b": np.ones(3)}
    ),
    "scenarios must have a first axis": lambda: problem(scenarios=np.ones((0, 2))),
    "scenarios must hold real numbers": lambda: problem(scenarios=np.array(["a"])),
    "params.*NaN": lambda: problem(params={"k": np.nan}),
    "alpha.*95": lambda: risk.CVaR(95),
    "alpha.*got 1$": lambda: risk.EVaR(1),
    "smoothing.*-1": lambda: risk.CVaR(0.5, smoothing=-1),
    "gamma.*0": lambda: risk.Entropic(0),
    "c must.*2": lambda: risk.MeanSemideviation(2),
    "weight.*-2": lambda: -2 * risk.CVaR(0.5),
    "v must be convex": lambda: risk.Regret(lambda t: jnp.clip(2 * t, 0, 1e3)),
    "v must be nondecreasing": lambda: risk.Regret(lambda t: t + t**2),
    "v must be at least t": lambda: risk.Regret(lambda t: jnp.maximum(t, 0) / 2),
    r"v\(0\) = 0": lambda: risk.Regret(jnp.exp),
    "spectrum must integrate to 1.*2": lambda: risk.Spectral(lambda b: 4 * b),
    "spectrum must be nondecreasing": lambda: risk.Spectral(lambda b: 2 - 2 * b),
    "Nested needs 1 measures": lambda: solve(risk=risk.Nested([risk.Expectation()] * 3)),
    "risk must be a measure": lambda: problem(risk=risk.CVaR),
    "r must be positive.*got 0": lambda: ProgressiveHedging(r=0),
    "r must be positive.*-1": lambda: ProgressiveHedging.textbook(-1),
    "bundle_size.*0": lambda: ProgressiveHedging(bundle_size=0),
    "optimizer": lambda: ProgressiveHedging(optimizer="adam"),
    "nodes.*node 7 at stage 2.*merge": lambda: ScenarioTree([[0, 1, 7], [0, 2, 7]]),
    "nodes.*stage 0": lambda: ScenarioTree([[0, 1], [1, 2]]),
    "nodes must be integers": lambda: ScenarioTree([[0, 0.5]]),
    "tree has 6 scenarios": lambda: problem(tree=ScenarioTree.from_branching([2, 3])),
    "'x' has stage 2": lambda: problem(variables=Variable(2, stage=2)),
    "Box lower must not exceed upper; got 2 at index 1": lambda: sets.Box([0, 2], 1),
    "Ball radius.*-1": lambda: sets.Ball(-1),
    "Budget total": lambda: solve(variables=Variable(2, domain=sets.Budget(0, 0.4, 1))),
    r"Box lower of shape \(3,\)": lambda: solve(variables=Variable(2, domain=sets.Box(np.zeros(3), 1))),
    "variable 'x' in scenario 1: Ball radius.*-1": lambda: solve(
        variables=Variable(2, domain=lambda xi: sets.Ball(2 - xi[0]))
    ),
    "domain must be a set": lambda: Variable(2, domain=sets.NonNegative),
    r"cost must return a real scalar.*\(2,\)": lambda: solve(cost=lambda x, xi: x - xi),
    r"cost must take the arguments \(x, xi, params\)": lambda: solve(params=1.0),
    "cost cannot be traced": lambda: solve(cost=lambda x, xi: max(x[0], 0)),
    "cost failed at the shapes": lambda: solve(cost=lambda x, xi: x @ jnp.ones(3)),
    "constraints must return a dict": lambda: solve(constraints=lambda x, xi: [jaxph.leq(x, 1)]),
    "constraints must map.*'cap'": lambda: solve(constraints=lambda x, xi: {"cap": x <= 1}),
    "'ring' is an equality but is not affine": lambda: solve(
        constraints=lambda x, xi: {"ring": jaxph.eq(x @ x, 1)}
    ),
    "tol": lambda: jaxph.solve(problem(), tol=0),
    "max_iterations": lambda: jaxph.solve(problem(), max_iterations=0),
    "warm_start must be a Solution": lambda: jaxph.solve(problem(), warm_start=np.zeros(2)),
    "mesh": lambda: jaxph.solve(problem(), mesh=2),
    "time_limit.*jit": lambda: jax.jit(lambda p: jaxph.solve(p, time_limit=1))(problem()),
    "no argument 'alpha'": lambda: problem().replace(alpha=0.5),
    "first_stage": lambda: jaxph.evaluate(problem(), np.zeros(3)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_the_error_names_the_cause(message):
    with pytest.raises(ValueError, match=message):
        FAULTS[message]()


def test_a_problem_is_immutable():
    with pytest.raises(AttributeError, match="replace"):
        problem().maximize = True


CAPS = np.array([1.0, np.nan, 3.0])


@pytest.mark.parametrize(
    "rows",
    [
        lambda x: jaxph.leq(x, CAPS),
        lambda x: jaxph.geq(CAPS - x, 0),
        lambda x: jaxph.eq(np.diag(CAPS) @ x, 1),
        lambda x: jaxph.leq(x**2, CAPS),
    ],
)
def test_nan_in_a_constraint_is_named(rows):
    problem = jaxph.Problem(
        cost=lambda x, xi: -x.sum(),
        constraints=lambda x, xi: {"all": jaxph.leq(x, np.fmin(CAPS, 9)), "caps": rows(x)},
        variables=jaxph.Variable(3),
        scenarios=[0.0, 1.0],
    )
    with pytest.raises(ValueError, match=r"constraint 'caps' holds NaN in its entry caps\[1\]"):
        jaxph.solve(problem)
