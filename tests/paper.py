"""Progressive hedging as a loop in cvxpy, on a `Case`."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from reference import CVXPY, REGRETS, optimise

from jaxph import ScenarioTree, risk


def regret_of(measure, excess, rows):
    if isinstance(measure, risk.CVaR):
        return cp.pos(excess) / (1 - float(measure.alpha))
    if isinstance(measure, risk.Entropic):
        return (cp.exp(float(measure.gamma) * excess) - 1) / float(measure.gamma)
    if isinstance(measure, risk.WorstCase):
        rows.append(excess <= 0)
        return 0
    return REGRETS[id(measure)][0](excess, CVXPY)


class Paper:
    """A state has `x`, `w` and `x_hat` by name, each with a scenario axis, and `y` and `u`."""

    def __init__(self, case, bundle_size=1, proximal="all"):
        self.case, self.variables, self.everywhere = case, case.named_variables(), proximal == "all"
        count = len(case.probabilities)
        self.p = np.asarray(case.probabilities)
        self.mass = np.where(self.p > 0, self.p, 1e-12)
        self.nodes = (case.tree or ScenarioTree.from_branching([count])).nodes
        first = [[list(stage).index(label) for label in stage] for stage in self.nodes.T]
        order = np.lexsort(first[::-1])
        self.bundles = [order[k : k + bundle_size] for k in range(0, count, bundle_size)]
        self.terms = [(float(weight), term) for weight, term, _ in case.risk._mixture()]
        self.has_y = [has_y for *_, has_y in case.risk._mixture()]

    def zeros(self):
        x = {n: np.zeros((len(self.p), *v.shape)) for n, v in self.variables.items()}
        m = sum(self.has_y)
        return SimpleNamespace(x=x, w=x, y=np.zeros(m), u=np.zeros((len(self.p), m)))

    def read(self, state):
        """From an `Iterate`."""

        def wide(parts):
            parts = parts if isinstance(parts, dict) else {"x": parts}
            return {n: np.broadcast_to(parts[n], zero.shape) for n, zero in self.zeros().x.items()}

        own = {name: wide(getattr(state, name)) for name in ("x", "w", "x_hat")}
        others = ("y", "u", "primal_residual", "dual_residual")
        return SimpleNamespace(**own, **{name: np.asarray(getattr(state, name)) for name in others})

    def means(self, values, stage):
        """(2.9)."""
        same = (self.nodes[:, stage, None] == self.nodes[:, stage]) * self.mass
        return np.tensordot(same / same.sum(axis=1, keepdims=True), values, 1)

    def is_pulled(self, stage):
        """For each scenario, whether its variables of this stage have a proximal term."""
        labels = self.nodes[:, stage]
        users = [sum(label in labels[members] for members in self.bundles) for label in labels]
        return self.everywhere | (np.array(users) > 1)

    def minimise(self, members, state, r, r_y):
        """One bundle's (3.13): its value, the decisions of each member, and `y`."""
        slots, rows, objective, y = {}, [], 0, cp.Variable(len(state.y) + 1)[1:] if len(state.y) else []
        own = {
            s: {
                n: slots.setdefault((n, self.nodes[s, v.stage]), cp.Variable(v.shape))
                for n, v in self.variables.items()
            }
            for s in members
        }
        for s, x in own.items():
            cost, domains, named = self.case.alone(s, x)
            rows += domains + list(named.values())
            total = 0
            for (weight, term), k in zip(self.terms, np.cumsum(self.has_y) - 1, strict=True):
                if isinstance(term, risk.Expectation):
                    total += weight * cost * (self.p[s] > 0)
                elif self.p[s] > 0:
                    total += weight * (y[k] + regret_of(term, cost - y[k], rows))
            for n, v in self.variables.items():
                total += cp.sum(cp.multiply(state.w[n][s], x[n]))
                if r_y and self.is_pulled(v.stage)[s]:
                    total += cp.sum(cp.multiply(r[n] / 2, cp.square(x[n] - state.x[n][s])))
            if len(state.y):
                total += state.u[s] @ y
                total += r_y / 2 * cp.sum_squares(y - state.y) if r_y and self.is_pulled(0)[s] else 0
            objective += self.mass[s] / self.mass[members].sum() * total
        value = optimise(objective, rows)
        return (
            value,
            {s: {n: z.value for n, z in x.items()} for s, x in own.items()},
            y.value if len(state.y) else y,
        )

    def step(self, state, r, hindsight=False):
        """(3.13), then (3.14)."""
        r = {
            n: np.broadcast_to(r[n] if isinstance(r, dict) else r, v.shape) for n, v in self.variables.items()
        }
        first = [r[n].ravel() for n, v in self.variables.items() if v.stage == 0]
        r_y, x_hat, y_hat = np.exp(np.log(np.concatenate(first)).mean()), self.zeros().x, self.zeros().u
        for members in self.bundles:
            _, found, y_hat[members] = self.minimise(members, state, r, 0 if hindsight else r_y)
            for s, n in ((s, n) for s in members for n in x_hat):
                x_hat[n][s] = found[s][n]
        x, y = {n: self.means(x_hat[n], v.stage) for n, v in self.variables.items()}, self.p @ y_hat

        def distance(other, other_y):
            squares = self.is_pulled(0) * np.sum((other_y - y + 0 * y_hat) ** 2, axis=1)
            for n, v in self.variables.items():
                squares += self.is_pulled(v.stage) * ((other[n] - x[n]) ** 2).reshape(len(self.p), -1).sum(1)
            return np.sqrt(self.p @ squares)

        w, u = {n: state.w[n] + r[n] * (x_hat[n] - x[n]) for n in x}, state.u + r_y * (y_hat - y)
        residuals = {"primal_residual": distance(x_hat, y_hat), "dual_residual": distance(state.x, state.y)}
        return SimpleNamespace(x=x, w=w, x_hat=x_hat, y=y, u=u, **residuals)

    def determined(self, state):
        """A state's fields, without the decisions that have no proximal term and may not be unique."""
        fields = {
            name: np.ravel(getattr(state, name)) for name in ("y", "u", "primal_residual", "dual_residual")
        }
        for name in ("x", "w", "x_hat"):
            kept = ((n, self.is_pulled(v.stage) | (name == "w")) for n, v in self.variables.items())
            fields[name] = np.concatenate([getattr(state, name)[n][mask].ravel() for n, mask in kept])
        return fields

    def bound(self, state):
        return sum(
            self.p[members].sum() * self.minimise(members, state, None, 0)[0] for members in self.bundles
        )
