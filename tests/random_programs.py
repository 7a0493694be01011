"""Random convex programs from a grammar of `jax.numpy`, each with a twin for cvxpy.

`python tests/random_programs.py 64,32 0 500 interior` tries 500 seeds in both precisions, and prints the
counts. The method may also be `jit`, `hedging` or `default`. With `pinned`, the form is held at a random
point and compared with JAX.

An affine vector is a function of `(z, d, xp)`: the decisions, a scenario's data, and NumPy or `jax.numpy`.
A convex vector is a pair of functions: one for JAX, and one that gives an entry for cvxpy, with its limits.
"""

import sys
import warnings
from collections import Counter
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, xlogy
from reference import HEDGING

import jaxph
from jaxph import Status, risk, sets

N, SCENARIOS = 3, 3
KNOTS, HEIGHTS = np.array([-1.0, 0, 2]), np.array([1.0, -1, 0])


def eighths(rng, low, high, shape=()):
    """Numbers that both precisions hold exactly."""
    return np.round(8 * rng.uniform(low, high, shape)) / 8


def added_at(index, u, xp):
    return jnp.zeros(N).at[index].add(u) if xp is jnp else np.bincount(index, u, N)


def leaking(u, xp):
    """A store that halves at each of `2 * N` steps."""
    if xp is jnp:
        return lax.scan(lambda held, inflow: (held / 2 + inflow,) * 2, 0.0, jnp.tile(u, 2))[1][N:]
    return np.convolve(np.tile(u, 2), 0.5 ** np.arange(2 * N))[N : 2 * N]


def affine(rng, depth=2):
    if depth == 0 or rng.random() < 0.4:
        part = [slice(0, N), slice(N, None)][rng.integers(2)]
        return lambda z, d, xp: z[part]
    u, v, c = affine(rng, depth - 1), affine(rng, depth - 1), eighths(rng, -2, 2, N)
    mask = rng.random(N) < 0.5
    of_one = [
        lambda u, d, xp: u - d["shift"],
        lambda u, d, xp: d["weight"] * u + c[0],
        lambda u, d, xp: d["matrix"] @ u,
        lambda u, d, xp: added_at(d["index"], u, xp),
        lambda u, d, xp: xp.cumsum(u[::-1]),
        lambda u, d, xp: xp.roll(u, 1) - c,
        lambda u, d, xp: leaking(u, xp),
        lambda u, d, xp: xp.where(mask, u, c),
        lambda u, d, xp: d["mask"] * u,
        lambda u, d, xp: u + d["index"] // 2 - d["index"] / 2,
        lambda u, d, xp: u * (1 + d["index"] % 2) - xp.floor(2 * d["shift"]),
    ]
    of_two = [
        lambda u, v, d, xp: u - v / 2 + c,
        lambda u, v, d, xp: u[d["index"]] + v,
        lambda u, v, d, xp: u - v[d["index"][0]] / 4,
        lambda u, v, d, xp: xp.where(d["mask"], u, v),
        lambda u, v, d, xp: xp.concatenate([u[:1], xp.diff(v)]),
    ]
    rule = rng.choice(of_one + of_two)
    return lambda z, d, xp: rule(*(w(z, d, xp) for w in (u, v)[: 1 + (rule in of_two)]), d, xp)


def huber(u, c):
    return jnp.where(abs(u) <= c, u**2, 2 * c * abs(u) - c**2)


def tiers(u, c):
    return jnp.where(u < 0, -u, jnp.where(u < c, u / 2, 3 * u - 2.5 * c))


def entropy(u):
    return u * jnp.log(u)


#: Of two affine entries, the data and a positive number: for JAX, and for cvxpy with any limits after it.
ATOMS = {
    "affine": (lambda u, v, d, c: u,) * 2,
    "abs": (lambda u, v, d, c: abs(u - c), lambda u, v, d, c: cp.abs(u - c)),
    "maximum": (lambda u, v, d, c: jnp.maximum(u, v), lambda u, v, d, c: cp.maximum(u, v)),
    "minimum": (lambda u, v, d, c: -jnp.minimum(u, c), lambda u, v, d, c: -cp.minimum(u, c)),
    "square": (lambda u, v, d, c: (u - c) ** 2, lambda u, v, d, c: cp.square(u - c)),
    "product": (lambda u, v, d, c: (c * u) * u, lambda u, v, d, c: c * cp.square(u)),
    "squared hinge": (lambda u, v, d, c: jax.nn.relu(u) ** 2, lambda u, v, d, c: cp.square(cp.pos(u))),
    "cubed abs": (lambda u, v, d, c: abs(u / 2) ** 3, lambda u, v, d, c: cp.abs(u / 2) ** 3),
    "exp": (lambda u, v, d, c: jnp.exp(u / 4), lambda u, v, d, c: cp.exp(u / 4)),
    "softplus": (lambda u, v, d, c: jax.nn.softplus(u), lambda u, v, d, c: cp.logistic(u)),
    "log": (lambda u, v, d, c: -jnp.log(u + c), lambda u, v, d, c: -cp.log(u + c)),
    "sqrt": (lambda u, v, d, c: -jnp.sqrt(u + c), lambda u, v, d, c: -cp.sqrt(u + c)),
    "entropy": (lambda u, v, d, c: entropy(u + c), lambda u, v, d, c: -cp.entr(u + c)),
    "xlogy": (
        lambda u, v, d, c: -xlogy(d["index"], u + c),
        lambda u, v, d, c: -d["index"] * cp.log(u + c) if d["index"] else 0 * u,
    ),
    "hypot": (lambda u, v, d, c: jnp.hypot(u, v - c), lambda u, v, d, c: cp.norm(cp.hstack([u, v - c]))),
    "huber": (lambda u, v, d, c: huber(u, c), lambda u, v, d, c: cp.huber(u, c)),
    "where": (
        lambda u, v, d, c: jnp.where(u >= v, c * (u - v), v - u),
        lambda u, v, d, c: cp.maximum(c * (u - v), v - u),
    ),
    "tiers": (lambda u, v, d, c: tiers(u, c), lambda u, v, d, c: cp.maximum(-u, u / 2, 3 * u - 2.5 * c)),
    "two hinges": (
        lambda u, v, d, c: (c + d["weight"]) * jnp.maximum(u - v, 0) - d["weight"] * jnp.maximum(v - u, 0),
        lambda u, v, d, c: c * cp.pos(u - v) + d["weight"] * (u - v),
    ),
    "abs and a hinge": (
        lambda u, v, d, c: 2 * abs(u - c) + jnp.minimum(3 * (c - u), 0),
        lambda u, v, d, c: cp.maximum(2 * (c - u), c - u),
    ),
    "interp": (
        lambda u, v, d, c: jnp.interp(u, KNOTS, HEIGHTS, left="extrapolate", right="extrapolate"),
        lambda u, v, d, c: cp.maximum(-1 - 2 * u, u / 2 - 1),
    ),
    "limit": (lambda u, v, d, c: jnp.where(u > c, jnp.inf, v), lambda u, v, d, c: (v, u <= c)),
    "masked limit": (
        lambda u, v, d, c: jnp.where((u >= -c) | d["mask"], abs(v), jnp.inf),
        lambda u, v, d, c: cp.abs(v) if d["mask"] else (cp.abs(v), u >= -c),
    ),
}


def convex(rng, used, depth=2):
    if depth == 0 or rng.random() < 0.9 - 0.2 * depth:
        used.append(name := rng.choice(list(ATOMS)))
        u, v, c, (stated, twin) = affine(rng), affine(rng, 1), float(eighths(rng, 0.5, 3)), ATOMS[name]

        def entry(at, d, k):
            found = twin(at(u, d, k), at(v, d, k), {key: d[key][k] for key in d}, c)
            return (found[0], list(found[1:])) if isinstance(found, tuple) else (found, [])

        return lambda z, d: stated(u(z, d, jnp), v(z, d, jnp), d, c), entry
    (f, first), (g, second), mask = (
        convex(rng, used, depth - 1),
        convex(rng, used, depth - 1),
        rng.random(N) < 0.5,
    )

    def both(combine):
        return lambda at, d, k: joined(combine, [first(at, d, k), second(at, d, k)])

    rules = {
        "data mask": (
            lambda z, d: jnp.where(d["mask"], f(z, d), g(z, d)),
            lambda at, d, k: (first if d["mask"][k] else second)(at, d, k),
        ),
        "fixed mask": (
            lambda z, d: jnp.where(mask, f(z, d), g(z, d)),
            lambda at, d, k: (first if mask[k] else second)(at, d, k),
        ),
        "index": (lambda z, d: f(z, d)[d["index"]], lambda at, d, k: first(at, d, d["index"][k])),
        "set": (
            lambda z, d: f(z, d).at[1].set(g(z, d)[0]),
            lambda at, d, k: second(at, d, 0) if k == 1 else first(at, d, k),
        ),
        "sum": (lambda z, d: f(z, d) + g(z, d) / 2, both(lambda parts: parts[0] + parts[1] / 2)),
        "larger": (lambda z, d: jnp.maximum(f(z, d), g(z, d)), both(cp.max)),
        "cummax": (
            lambda z, d: lax.cummax(f(z, d)),
            lambda at, d, k: joined(cp.max, [first(at, d, j) for j in range(k + 1)]),
        ),
    }
    used.append(name := rng.choice(list(rules)))
    return rules[name]


def joined(combine, entries):
    return combine(cp.hstack([entry for entry, _ in entries])), [row for _, rows in entries for row in rows]


#: Whether it may take a convex vector, the function for JAX, and that for cvxpy.
TOTALS = {
    "sum": (True, jnp.sum, cp.sum),
    "mean": (True, jnp.mean, cp.mean),
    "max": (True, jnp.max, cp.max),
    "scan": (
        True,
        lambda f: lax.scan(lambda s, a: (s + a, None), 0.0, jnp.tile(f, 2))[0],
        lambda f: 2 * cp.sum(f),
    ),
    "norm": (False, jnp.linalg.norm, cp.norm),
    "top_k": (False, lambda u: lax.top_k(u, 2)[0].sum(), lambda u: cp.sum_largest(u, 2)),
    "logsumexp": (False, logsumexp, cp.log_sum_exp),
    "max where": (False, lambda u: jnp.max(u, where=u > 0, initial=0.0), lambda u: cp.pos(cp.max(u))),
}


def scalar(rng, used):
    used.append(name := rng.choice([*TOTALS, "sum", "sum", "entry"]))
    if name == "entry":
        f, entry = convex(rng, used)
        return lambda z, d: f(z, d)[1], lambda at, d: entry(at, d, 1)
    curved, stated, twin = TOTALS[name]
    if not curved:
        u = affine(rng)
        return lambda z, d: stated(u(z, d, jnp)), lambda at, d: (twin(at(u, d)), [])
    f, entry = convex(rng, used)
    return lambda z, d: stated(f(z, d)), lambda at, d: joined(twin, [entry(at, d, k) for k in range(N)])


def draw(seed):
    rng, used, shape = np.random.default_rng(seed), [], (SCENARIOS, N)
    data = {
        "shift": eighths(rng, -2, 2, shape),
        "weight": eighths(rng, 0.25, 2, shape),
        "matrix": eighths(rng, -1, 1, (*shape, N)),
        "index": rng.integers(0, N, shape),
        "mask": rng.random(shape) < 0.5,
    }
    boxes = [(-4.0, 4.0)] * 9 + [(0.0, 5.0), (0.0, np.inf), (-np.inf, np.inf)]
    return SimpleNamespace(
        data=data,
        used=used,
        terms=[scalar(rng, used) for _ in range(rng.choice([1, 1, 2]))],
        rows=[(scalar(rng, used), eighths(rng, -1, 9)) for _ in range(rng.choice([0, 0, 1]))],
        balance=affine(rng) if rng.random() < 0.15 else None,
        prices=eighths(rng, -2, 2, 2 * N),
        boxes=[boxes[k] for k in rng.integers(len(boxes), size=2)],
        tail=rng.choice([0.0, 0.5]),
        rng=rng,
    )


def flat(x):
    return jnp.concatenate([x["first"], x["later"]])


def cost_of(drawn):
    return lambda x, d: drawn.prices @ flat(x) + sum(f(flat(x), d) for f, _ in drawn.terms)


def problem_of(drawn, data):
    def constraints(x, d):
        rows = {f"row {k}": jaxph.leq(f(flat(x), d), bound) for k, ((f, _), bound) in enumerate(drawn.rows)}
        return rows | ({"balance": jaxph.eq(drawn.balance(flat(x), d, jnp)[0], 1)} if drawn.balance else {})

    return jaxph.Problem(
        cost=cost_of(drawn),
        constraints=constraints if drawn.rows or drawn.balance else None,
        variables={
            name: jaxph.Variable(N, stage=stage, domain=sets.Box(*drawn.boxes[stage]))
            for stage, name in enumerate(("first", "later"))
        },
        scenarios=data,
        risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(2 / 3) if drawn.tail else risk.Expectation(),
    )


def reference(drawn):
    """Clarabel's status and value; no status if it is unsure, or its solution is far away."""
    x, costs, rows = cp.Variable(N * (1 + SCENARIOS)), [], []
    for part, (low, high) in zip((x[:N], x[N:]), drawn.boxes, strict=True):
        rows += [part >= low] * (low > -np.inf) + [part <= high] * (high < np.inf)
    for s in range(SCENARIOS):
        own = np.eye(x.size)[[*range(N), *range(N * (s + 1), N * (s + 2))]]
        d = {key: leaf[s] for key, leaf in drawn.data.items()}

        def at(u, d, k=slice(None), own=own):
            offset = u(np.zeros(2 * N), d, np)
            matrix = np.stack([u(unit, d, np) - offset for unit in np.eye(2 * N)], axis=1) @ own
            return matrix[k] @ x + offset[k]

        cost, limits = joined(cp.sum, [twin(at, d) for _, twin in drawn.terms])
        costs.append(cost + drawn.prices @ own @ x)
        rows += limits + ([at(drawn.balance, d, 0) == 1] if drawn.balance else [])
        for (_, twin), bound in drawn.rows:
            row, limits = twin(at, d)
            rows += [row <= bound, *limits]
    above = cp.Variable(SCENARIOS)
    objective = (1 - drawn.tail) * cp.mean(above) + drawn.tail * cp.max(above)
    problem = cp.Problem(cp.Minimize(objective), [*rows, cp.hstack(costs) <= above])
    try:
        problem.solve(solver=cp.CLARABEL)
        if problem.status == cp.UNBOUNDED:  # which only says that the dual is infeasible
            (feasibility := cp.Problem(cp.Minimize(0), problem.constraints)).solve(solver=cp.CLARABEL)
            problem = problem if feasibility.status == cp.OPTIMAL else feasibility
    except cp.SolverError:
        return None, None
    if problem.status == cp.OPTIMAL:
        return Status.OPTIMAL if abs(x.value).max() < 1e4 else None, problem.value
    return {cp.INFEASIBLE: Status.INFEASIBLE, cp.UNBOUNDED: Status.UNBOUNDED}.get(problem.status), None


def outcome(build, data, method, status, value):
    """Whether it was solved, refused, unsolved or wrong, and what was found."""
    solver = {"hedging": HEDGING, "default": jaxph.ProgressiveHedging()}.get(method, jaxph.InteriorPoint())

    def solve(data):
        return jaxph.solve(build(data), solver)

    try:
        solution = (jax.jit(solve) if method == "jit" else solve)(data)
    except ValueError as error:
        if "cannot take this problem" not in str(error):
            raise
        return "refused", str(error)
    found = f"{Status(int(solution.status)).name} ({int(solution._cause)}) at {solution.value}, for {value}"
    if solution.status not in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        return "unsolved", found
    if solution.status != status:
        return "wrong", found
    if status == Status.OPTIMAL:
        size = max(abs(value), float(np.mean(np.abs(solution.costs))))
        if (
            not abs(solution.value - value)
            <= (1e-5 if jax.config.jax_enable_x64 else 1e-3) * size + 1e-6
            < np.inf
        ):
            return "wrong", found
    return "solved", found


def pinned(drawn):
    """A problem whose rows hold the decisions at a random point where it is finite, and JAX's value there.

    Its cost includes the drawn constraints. `None` if no such point was found.
    """

    def cost(x, d):
        return cost_of(drawn)(x, d) + sum(f(flat(x), d) for (f, _), _ in drawn.rows)

    spreads = np.geomspace(4, 0.2, 40)[:, None, None]
    points = {
        name: np.clip(np.float32(spreads * drawn.rng.normal(size=(40, count, N))).astype(float), *box)
        for name, count, box in zip(("first", "later"), (1, SCENARIOS), drawn.boxes, strict=True)
    }
    points["first"] = np.repeat(points["first"], SCENARIOS, axis=1)
    with jax.enable_x64(True):
        values = np.mean(np.asarray(jax.jit(jax.vmap(jax.vmap(cost), (0, None)))(points, drawn.data)), axis=1)
    if not np.isfinite(values).any():
        return None
    k = np.argmax(np.isfinite(values))

    def build(data):
        return problem_of(drawn, data).replace(
            cost=cost,
            constraints=lambda x, d: {name: jaxph.eq(x[name], d[name]) for name in x},
            risk=risk.Expectation(),
        )

    return build, drawn.data | {name: point[k] for name, point in points.items()}, values[k]


def trials(seed, precisions, method):
    """For each precision: what was expected, the outcome, and details."""
    drawn, found = draw(seed), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method == "pinned":
            build, data, value = pinned(drawn) or (None, None, None)
            status = build and Status.OPTIMAL
        else:
            build, data, (status, value) = partial(problem_of, drawn), drawn.data, reference(drawn)
        for bits in precisions:
            with jax.enable_x64(bits == 64):
                if status is None:
                    found.append((f"float{bits}", "without a reference", ""))
                else:
                    found.append(
                        (f"float{bits} {status.name.lower()}", *outcome(build, data, method, status, value))
                    )
    return found


if __name__ == "__main__":
    import conftest  # noqa: F401

    counts = Counter()
    for seed in range(int(sys.argv[2]), int(sys.argv[3])):
        for kind, result, details in trials(seed, list(map(int, sys.argv[1].split(","))), sys.argv[4]):
            counts[kind, result] += 1
            if result in ("refused", "unsolved", "wrong"):
                print(
                    seed, kind, result, details, *sorted(set(map(str, draw(seed).used))), sep="; ", flush=True
                )
        if seed % 50 == 49:
            jax.clear_caches()
    for (kind, result), count in sorted(counts.items()):
        print(f"{kind}: {count} {result}")
