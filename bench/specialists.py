"""The methods that a specialist would write for one kind of problem, on HiGHS and Clarabel."""

from __future__ import annotations

from typing import Any

import instances
import numpy as np
from isolate import Result, timed
from scipy import sparse
from scipy.sparse.linalg import splu

_LEVEL = 0.3  # of the gap, by which the level lies under the best value


def _quiet_highs() -> Any:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    return highs


def _nearest(centre: np.ndarray, equal: Any, under: Any) -> np.ndarray | None:
    """The projection of `centre` on `A x = b` and `G x <= h`, each given as a pair."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    matrix = sparse.vstack([sparse.csr_matrix(equal[0]), sparse.csr_matrix(under[0])], format="csc")
    cones = [clarabel.ZeroConeT(len(equal[1])), clarabel.NonnegativeConeT(len(under[1]))]
    eye, sides = sparse.eye(len(centre), format="csc"), np.append(equal[1], under[1])
    found = clarabel.DefaultSolver(eye, -centre, matrix, sides, cones, settings).solve()
    return np.array(found.x) if "Solved" in str(found.status) else None


def level(path: str, tol: float) -> Result:
    """Minimum CVaR by cutting planes with a level set (Künzi-Bay and Mayer, 2006; Fábián, 2008)."""
    data, results = np.load(path), []
    for _ in range(3):
        results.append(result := {})
        with timed(result):
            result["value"] = minimise_cvar(data, tol)
        if result["seconds"] > 3:
            break
    return min(results, key=lambda own: own["seconds"]) | {"status": "optimal"}


def minimise_cvar(data: np.ndarray, tol: float) -> float:
    size, tail = data.shape[1], (1 - instances.ALPHA) * len(data)
    whole, master, every = int(tail), _quiet_highs(), np.arange(size + 1, dtype=np.int32)
    master.addVars(size + 1, np.append(np.zeros(size), -np.inf), np.full(size + 1, np.inf))
    master.changeColCost(size, 1.0)
    master.addRow(1, 1, size, every[:-1], np.ones(size))
    x = best = np.full(size, 1 / size)
    upper, cuts = np.inf, []
    while True:
        worst = np.argpartition(data @ x, whole)[: whole + 1]
        cuts.append(-100 * (data[worst[:-1]].sum(axis=0) + (tail - whole) * data[worst[-1]]) / tail)
        if cuts[-1] @ x < upper:
            upper, best = cuts[-1] @ x, x
        master.addRow(-np.inf, 0, size + 1, every, np.append(cuts[-1], -1))
        master.run()
        gap = upper - master.getObjectiveValue()
        if gap <= tol * abs(upper):
            return upper / 100
        under = (
            np.vstack([cuts, -np.eye(size)]),
            np.append(np.full(len(cuts), upper - _LEVEL * gap), np.zeros(size)),
        )
        x = _nearest(best, (np.ones((1, size)), [1.0]), under)
        x = (
            np.array(master.getSolution().col_value[:-1])
            if x is None
            else np.maximum(x, 0) / np.maximum(x, 0).sum()
        )


class Recourse:
    """A two-stage linear problem with a fixed matrix, on one HiGHS model."""

    def __init__(self, problem: Any) -> None:
        import jax

        from jaxph._hedging.linear_program import with_rows
        from jaxph._model.affine import SHARED
        from jaxph._model.instance import Instance
        from jaxph._model.model import build_model

        model, count = with_rows(build_model(problem)), problem.num_scenarios
        pattern, sizes = model.outline.pattern, [item.size for item in model.outline.variables]
        (values, shared, random), first = model.affine, sizes[0]
        assert values.keys() == {SHARED} and model.roots == (True, *[False] * len(sizes[1:]))
        matrix = sparse.csr_matrix((values[SHARED][:, 0], pattern.places[SHARED]), pattern.shape)
        sides = -np.repeat(shared[:, None], count, axis=1)
        sides[pattern.random_offsets] = -random
        slopes = jax.vmap(jax.grad(model.functions["cost"]), (None, 0, None))
        prices = np.concatenate(slopes(list(map(np.zeros, sizes)), model.scenarios, None), axis=1)
        boxes = [domain.bounds() for domain in Instance.of(model).scenario_domains]
        lower, upper = (
            np.concatenate([np.broadcast_to(side, (len(side), count)) for side in sides]).T
            for sides in zip(*boxes, strict=True)
        )
        self.prices, self.box = prices[:, :first], (lower[0, :first], upper[0, :first])
        early, late = pattern.groups.get("common", np.zeros(0, int)), pattern.groups["each"]
        self.rows = matrix[early][:, :first], sides[early, 0], pattern.equality[early]
        self.link, self.sides, self.equal = matrix[late][:, :first], sides[late], pattern.equality[late]
        # A dear way out of each row gives a recourse to a decision that is feasible only within `tol`.
        eye = sparse.eye(len(late))
        self.matrix = sparse.hstack([matrix[late][:, first:], eye, -eye], format="csc")
        ends = (100 * np.abs(prices[:, first:]).max(), 0, np.inf)
        columns = [
            np.pad(part[:, first:], ((0, 0), (0, 2 * len(late))), constant_values=end)
            for part, end in zip((prices, lower, upper), ends, strict=True)
        ]
        self.costs, self.lower, self.upper = (part[0] for part in columns)
        #: The costs and bounds by scenario, unless only right-hand sides are random.
        self.columns = None if all((part == part[0]).all() for part in columns) else columns
        self.highs = _linear_program(
            self.costs, self.lower, self.upper, self.matrix, self.sides[:, 0], self.equal
        )
        self._bunching = 10  # failures that are still allowed
        self._bases: dict[int, Any] = {}

    def _solve_each(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where costs or bounds differ, a scenario starts from its own last basis."""
        sides, highs = self.sides.T - self.link @ x, self.highs
        rows, columns = (np.arange(size, dtype=np.int32) for size in self.matrix.shape)
        values, duals = np.zeros(len(sides)), np.zeros(sides.shape)
        for s, (own, costs, lower, upper) in enumerate(zip(sides, *self.columns, strict=True)):
            highs.changeRowsBounds(len(rows), rows, np.where(self.equal, own, -np.inf), own)
            highs.changeColsCost(len(columns), columns, costs)
            highs.changeColsBounds(len(columns), columns, lower, upper)
            if s in self._bases:
                highs.setBasis(self._bases[s])
            highs.run()
            values[s], duals[s] = highs.getObjectiveValue(), highs.getSolution().row_dual
            self._bases[s] = highs.getBasis()
        return values, duals

    def solve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each scenario's cost and row prices. A basis serves all that it fits, and starts the next solve."""
        sides, rows = self.sides - (self.link @ x)[:, None], np.arange(len(self.sides), dtype=np.int32)
        values, duals, left = np.zeros(sides.shape[1]), np.zeros(sides.shape[::-1]), np.arange(sides.shape[1])
        while len(left):
            own = sides[:, left[0]]
            self.highs.changeRowsBounds(len(rows), rows, np.where(self.equal, own, -np.inf), own)
            self.highs.run()
            found, served = self.highs.getSolution(), np.arange(len(left)) == 0
            if self._bunching > 0 and len(left) > 1:
                served |= self._fits(found, sides[:, left] - own[:, None])
                self._bunching += 1 if served.sum() > len(left) / 100 + 1 else -1
            duals[left[served]] = found.row_dual
            values[left[served]] = self.highs.getObjectiveValue() + np.array(found.row_dual) @ (
                sides[:, left[served]] - own[:, None]
            )
            left = left[~served]
        return values, duals

    def _fits(self, found: Any, changes: np.ndarray) -> np.ndarray:
        """Whether the present basis stays feasible under each change of the right-hand side."""
        basic, count = self.highs.getBasicVariables()[1], len(self.sides)
        basic = np.where(basic >= 0, basic, len(self.costs) - 1 - basic)
        slacks = np.array(self.highs.getLp().row_upper_) - np.array(found.row_value)
        moved = splu(sparse.hstack([self.matrix, sparse.eye(count)], format="csc")[:, basic]).solve(changes)
        moved += np.append(found.col_value, slacks)[basic, None]
        lower, upper = np.pad(self.lower, (0, count)), np.append(self.upper, np.where(self.equal, 0, np.inf))
        return np.all((moved >= lower[basic, None] - 1e-9) & (moved <= upper[basic, None] + 1e-9), axis=0)

    def cut(self, x: np.ndarray, tail: float) -> tuple[float, np.ndarray]:
        """The value and a subgradient, under half the mean and half the mean of the dearest `tail`."""
        values, duals = self._solve_each(x) if self.columns else self.solve(x)
        values, weights = values + self.prices @ x, np.full(len(values), 1 / len(values))
        weights[np.argsort(-values)] *= 0.5 + np.clip(len(values) * tail - np.arange(len(values)), 0, 1) / (
            2 * tail
        )
        return weights @ values, weights @ self.prices - self.link.T @ (weights @ duals)


def _linear_program(costs: Any, lower: Any, upper: Any, matrix: Any, sides: Any, equal: Any) -> Any:
    highs, matrix = _quiet_highs(), sparse.csr_matrix(matrix)
    highs.addVars(len(costs), lower, upper)
    highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)
    highs.addRows(
        len(sides),
        np.where(equal, sides, -np.inf),
        sides,
        matrix.nnz,
        matrix.indptr,
        matrix.indices,
        matrix.data,
    )
    return highs


def _tail(risk: str) -> float:
    return 1.0 if risk == instances.RISKS["expected"] else 0.1


def l_shaped(name: str, count: int, risk: str, tol: float) -> Result:
    """On a sampled SMPS problem."""
    return benders(instances.smps(name, count, risk), _tail(risk), tol)


def benders(problem: Any, tail: float, tol: float) -> Result:
    """Benders cuts with a level set (Zverovich and others, 2012), from the mean scenario's plan."""
    own, result = Recourse(problem), {}
    (matrix, sides, equal), (lower, upper), size = own.rows, own.box, own.prices.shape[1]
    with timed(result):
        both = sparse.bmat([[matrix, None], [own.link, own.matrix]])
        costs, *box = (
            (part.mean(axis=0) for part in own.columns) if own.columns else (own.costs, own.lower, own.upper)
        )
        bounds = np.append(lower, box[0]), np.append(upper, box[1])
        rows = np.append(sides, own.sides.mean(axis=1)), np.append(equal, own.equal)
        mean = _linear_program(np.append(own.prices.mean(axis=0), costs), *bounds, both, *rows)
        mean.run()
        # By Jensen's inequality that plan's cost is a lower bound, unless the costs are random.
        bounds = (
            np.append(lower, -np.inf if own.columns else mean.getObjectiveValue()),
            np.append(upper, np.inf),
        )
        master = _linear_program(np.eye(size + 1)[-1], *bounds, matrix, sides, equal)
        eye, low, high = sparse.eye(size, format="csr"), np.isfinite(lower), np.isfinite(upper)
        fixed = (
            sparse.vstack([matrix[~equal], -eye[low], eye[high]]),
            np.r_[sides[~equal], -lower[low], upper[high]],
        )
        x = best = np.array(mean.getSolution().col_value[:size])
        least, slopes, heights = np.inf, [], []
        while True:
            value, slope = own.cut(x, tail)
            least, best = (value, x) if value < least else (least, best)
            slopes, heights = [*slopes, slope], [*heights, value - slope @ x]
            master.addRow(
                -np.inf, -heights[-1], size + 1, np.arange(size + 1, dtype=np.int32), np.append(slope, -1)
            )
            master.run()
            gap = least - master.getObjectiveValue()
            if gap <= tol * abs(least):
                break
            under = (
                sparse.vstack([fixed[0], np.array(slopes)]),
                np.append(fixed[1], least - _LEVEL * gap - np.array(heights)),
            )
            x = _nearest(best, (matrix[equal], sides[equal]), under)
            x = np.array(master.getSolution().col_value[:size]) if x is None else np.clip(x, lower, upper)
    return result | {"value": least, "status": "optimal"}


def value_of(name: str, count: int, risk: str, x: np.ndarray) -> Result:
    """What a first-stage decision costs, by solving each scenario's recourse."""
    return {"value": Recourse(instances.smps(name, count, risk)).cut(x, _tail(risk))[0]}
