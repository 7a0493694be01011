"""Problems written once for both jaxph and cvxpy, and their extensive forms solved by Clarabel or SCS."""

import dataclasses
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import highspy
import jax
import jax.numpy as jnp
import numpy as np

import jaxph
from jaxph import risk, sets

JAX = SimpleNamespace(
    sum=jnp.sum,
    max=jnp.max,
    min=jnp.min,
    maximum=jnp.maximum,
    minimum=jnp.minimum,
    abs=jnp.abs,
    relu=jax.nn.relu,
    clip=lambda x, high: jnp.clip(x, 0, high),
    norm=jnp.linalg.norm,
    times=jnp.multiply,
    exp=jnp.exp,
    log=jnp.log,
    softplus=jax.nn.softplus,
    cumsum=jnp.cumsum,
    leq=jaxph.leq,
    geq=jaxph.geq,
    eq=jaxph.eq,
)
CVXPY = SimpleNamespace(
    sum=cp.sum,
    max=cp.max,
    min=cp.min,
    maximum=cp.maximum,
    minimum=cp.minimum,
    abs=cp.abs,
    relu=cp.pos,
    clip=cp.minimum,  # for arguments that are not negative
    norm=lambda x, order=2: cp.norm(x, order),
    times=cp.multiply,
    exp=cp.exp,
    log=cp.log,
    softplus=cp.logistic,
    cumsum=cp.cumsum,
    leq=lambda a, b: a <= b,
    geq=lambda a, b: a >= b,
    eq=lambda a, b: a == b,
)


def optimise(objective, constraints, precise=False):
    """An interior point is only accurate to the root of its gap, so a `precise` policy comes from SCS."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    if precise:
        problem.solve(solver=cp.SCS, eps=1e-10, max_iters=10**6)
        assert problem.status == cp.OPTIMAL
        return problem.value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tol in (1e-11, 1e-9, 1e-8):
            try:
                problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
            if problem.status == cp.OPTIMAL:
                return problem.value
    raise AssertionError(f"the reference solver ended with {problem.status}")


def read_with_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue() if optimal else highs.modelStatusToString(highs.getModelStatus())


def in_set(x, domain):
    if isinstance(domain, sets.Box | sets.Budget):
        flat = cp.reshape(x, (x.size,), order="C")
        lower, upper = (np.broadcast_to(b, x.shape).ravel() for b in (domain.lower, domain.upper))
        rows = [flat[k] >= lower[k] for k in np.flatnonzero(np.isfinite(lower))]
        rows += [flat[k] <= upper[k] for k in np.flatnonzero(np.isfinite(upper))]
        return rows + ([cp.sum(x) == domain.total] if isinstance(domain, sets.Budget) else [])
    if isinstance(domain, sets.Simplex):
        return [x >= 0, cp.sum(x) == domain.total]
    if isinstance(domain, sets.Ball):
        return [cp.norm(x - domain.center) <= domain.radius]
    if isinstance(domain, sets.Halfspace):
        return [cp.sum(cp.multiply(domain.normal, x)) <= domain.offset]
    assert isinstance(domain, sets.SecondOrderCone)
    return [cp.norm(x[1:]) <= x[0]]


#: The cvxpy form of each regret that a test uses, by the id of its measure.
REGRETS = {}


def regret(v):
    """A `Regret` from `v(t, ops)`."""
    measure = risk.Regret(lambda t: v(t, JAX))
    REGRETS[id(measure)] = (v, measure)
    return measure


def risk_of(measure, costs, p, rows, nodes=None):
    """An expression whose least value, under the constraints added to `rows`, is the measure's."""
    if hasattr(measure, "measures"):
        return sum(
            float(w) * risk_of(m, costs, p, rows, nodes)
            for w, m in zip(measure.weights, measure.measures, strict=True)
        )
    if isinstance(measure, risk.Nested):
        return _nested(measure.measure, costs, p, rows, nodes, 0)
    if isinstance(measure, risk.Wasserstein):
        price, best = cp.Variable(nonneg=True), cp.Variable(len(p))
        i, j = np.nonzero(np.isfinite(measure.distances))
        rows.append(costs[j] - price * measure.distances[i, j] <= best[i])
        return price * float(measure.radius) + p @ best
    costs, p, y = costs[np.flatnonzero(p > 0)], p[p > 0], cp.Variable()
    if isinstance(measure, risk.Expectation):
        return p @ costs
    if isinstance(measure, risk.CVaR):
        m = float(measure.smoothing)
        return y + p @ (m * cp.logistic((costs - y) / m) if m else cp.pos(costs - y)) / (
            1 - float(measure.alpha)
        )
    if isinstance(measure, risk.Spectral):
        return sum(
            w * risk_of(risk.CVaR(a), costs, p, rows)
            for w, a in zip(measure.weights, measure.alphas, strict=True)
        )
    if isinstance(measure, risk.Entropic):
        return cp.log_sum_exp(float(measure.gamma) * costs + np.log(p)) / float(measure.gamma)
    if isinstance(measure, risk.WorstCase):
        return cp.max(costs)
    if isinstance(measure, risk.MeanSemideviation):
        return p @ costs + float(measure.c) * (p @ cp.pos(costs - p @ costs))
    if isinstance(measure, risk.ChiSquared):
        return y + np.sqrt(1 + measure.radius) * cp.norm(cp.multiply(np.sqrt(p), cp.pos(costs - y)))
    if isinstance(measure, risk.EVaR):
        t, u = cp.Variable(nonneg=True), cp.Variable(len(p))
        rows += [cp.ExpCone(costs - y, t * np.ones(len(p)), u), p @ u <= t]
        return y - t * np.log(1 - float(measure.alpha))
    return y + p @ REGRETS[id(measure)][0](costs - y, CVXPY)


def _nested(measure, costs, p, rows, nodes, stage):
    if stage == nodes.shape[1] - 1:
        return costs[0]
    children = [np.flatnonzero(nodes[:, stage + 1] == label) for label in np.unique(nodes[:, stage + 1])]
    children = [at for at in children if p[at].sum() > 0]
    values = cp.Variable(len(children))
    for k, at in enumerate(children):
        value = _nested(measure, costs[at], p[at] / p[at].sum(), rows, nodes[at], stage + 1)
        rows.append(value <= values[k])
    own = measure[stage] if isinstance(measure, tuple) else measure
    return risk_of(own, values, np.array([p[at].sum() for at in children]), rows)


@dataclasses.dataclass
class Case:
    """Like a `Problem`, but its functions take `JAX` or `CVXPY` as a last argument."""

    cost: Callable
    variables: Any
    scenarios: Any
    probabilities: Any = None
    tree: Any = None
    constraints: Callable | None = None
    risk: Any = dataclasses.field(default_factory=risk.Expectation)
    limits: dict = dataclasses.field(default_factory=dict)

    def replace(self, **changes):
        return dataclasses.replace(self, **changes)

    def problem(self):
        cost, constraints = self.cost, self.constraints
        return jaxph.Problem(
            cost=lambda x, xi: cost(x, xi, JAX),
            constraints=constraints and (lambda x, xi: constraints(x, xi, JAX)),
            variables=self.variables,
            scenarios=self.scenarios,
            probabilities=self.probabilities,
            tree=self.tree,
            risk=self.risk,
            risk_constraints={
                name: jaxph.RiskConstraint(measure, lambda x, xi, loss=loss: loss(x, xi, JAX), bound)
                for name, (measure, loss, bound) in self.limits.items()
            },
        )

    def scenario(self, s):
        return jax.tree.map(lambda leaf: np.asarray(leaf)[s], self.scenarios)

    def named_variables(self):
        return self.variables if isinstance(self.variables, dict) else {"x": self.variables}

    def alone(self, s, x):
        """Scenario `s`'s cost, sets and named constraints, at the cvxpy variables `x` (a dict)."""
        xi, rows = self.scenario(s), []
        for name, variable in self.named_variables().items():
            rows += in_set(x[name], variable.domain(xi) if callable(variable.domain) else variable.domain)
        x = x if isinstance(self.variables, dict) else x["x"]
        return self.cost(x, xi, CVXPY), rows, self.constraints(x, xi, CVXPY) if self.constraints else {}

    def reference(self, precise=False):
        """The extensive form's value, policy, costs and multipliers."""
        count = len(jax.tree.leaves(self.scenarios)[0])
        p = np.full(count, 1 / count) if self.probabilities is None else np.asarray(self.probabilities)
        nodes = (self.tree or jaxph.ScenarioTree.from_branching([count])).nodes
        variables, shared = self.named_variables(), {}
        policy = [
            {n: shared.setdefault((n, nodes[s, v.stage]), cp.Variable(v.shape)) for n, v in variables.items()}
            for s in range(count)
        ]
        costs, domains, named = zip(*(self.alone(s, policy[s]) for s in range(count)), strict=True)
        rows = [row for own in domains for row in own] + [row for own in named for row in own.values()]

        def measured(measure, values):
            above = cp.Variable(count)
            rows.append(cp.hstack(values) <= above)
            return risk_of(measure, above, p, rows, nodes)

        limits = {}
        for name, (measure, loss, bound) in self.limits.items():
            xs = policy if isinstance(self.variables, dict) else [x["x"] for x in policy]
            limits[name] = (
                measured(measure, [loss(x, self.scenario(s), CVXPY) for s, x in enumerate(xs)]) <= bound
            )
        objective = measured(self.risk, costs)
        value = optimise(objective, rows + list(limits.values()), precise)
        x = {
            n: np.array([own[n].value for own in policy])[0 if v.stage == 0 else ...]
            for n, v in variables.items()
        }
        duals = {name: np.array([own[name].dual_value for own in named]) for name in named[0]}
        return SimpleNamespace(
            value=value,
            x=x if isinstance(self.variables, dict) else x["x"],
            costs=np.array([cost.value for cost in costs]),
            duals=duals | {name: row.dual_value for name, row in limits.items()},
        )


#: Progressive hedging with all scenarios in one bundle, whatever the problem's size.
HEDGING = jaxph.ProgressiveHedging(bundle_size=10**9)


def assert_optimal(solution, optimum, tol=1e-6):
    """The promise of OPTIMAL, and a bound that is one."""
    assert solution.status == jaxph.Status.OPTIMAL
    size = max(abs(optimum), float(np.abs(solution.costs) @ solution.probabilities))
    assert abs(float(solution.value) - optimum) <= 10 * tol * size
    assert not np.isfinite(solution.bound) or solution.bound <= optimum + max(tol / 100, 1e-8) * size


def agree(case, tol=1e-6, **options):
    """Solve both ways, and compare."""
    solution = jaxph.solve(case.problem(), jaxph.ProgressiveHedging(**options))
    assert_optimal(solution, case.reference().value, tol)
    return solution
