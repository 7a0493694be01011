"""`conflicts`: HiGHS or Clarabel confirms that the members conflict, that each is needed, and by how much."""

import json
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxph
from jaxph import Problem, RiskConstraint, Variable, conflicts, eq, geq, leq, risk, sets
from jaxph._cli import main


def places(found):
    return {own[:3] for own in found}


def weights(domain, rows):
    return Problem(
        cost=lambda x, r: -r @ x,
        constraints=lambda x, r: rows(x),
        variables=Variable(20, domain=domain),
        scenarios=np.random.default_rng(0).normal(size=(30, 20)),
        risk=risk.CVaR(0.9),
    )


def test_a_floor_conflicts_with_a_cap_and_two_bounds(precision):
    def rows(x):
        return {"cap": leq(x.reshape(5, 4).sum(1), 0.25), "floor": geq(x[:6].sum(), 0.43)}

    problem = weights(sets.Budget(0, 0.08, 1), rows)
    found = conflicts(problem)
    assert places(found) == {("floor", (), None), ("cap", (0,), None), ("x", (4,), None), ("x", (5,), None)}
    np.testing.assert_allclose([own.shortfall for own in found], 0.02, rtol=precision)
    assert "upper bound of variable 'x' (entry x[4])" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.warns(jaxph.SolveWarning, match=r"together.*cap\[0\].*'floor'.*x\[5\].*short by 0.02"):
        jaxph.solve(problem)


def test_caps_that_cover_the_simplex(precision):
    found = conflicts(weights(sets.Simplex(), lambda x: {"cap": leq(x.reshape(5, 4).sum(1), 0.19999)}))
    assert places(found) == {("x", (), None), *(("cap", (k,), None) for k in range(5))}
    np.testing.assert_allclose([own.shortfall for own in found], 5e-5, rtol=10 * precision)
    assert conflicts(weights(sets.Simplex(), lambda x: {"cap": leq(x.reshape(5, 4).sum(1), 0.2)})) == []


def random_model(seed, kind):
    """A problem on three stages, and each of its conditions as a residual for cvxpy."""
    rng, tree = np.random.default_rng(seed), jaxph.ScenarioTree.from_branching([2, 3])
    units, nodes = 10 ** rng.uniform(-2, 3, 3), np.asarray(tree.nodes)
    a, b, c = (rng.normal(size=(3, 3)) * (rng.random((3, 3)) < 0.7) for _ in range(3))
    data = {"need": rng.normal(0, 1.6, (6, 3)), "top": rng.uniform(0.2, 1.5, (6, 3))}
    total, limit, radius = rng.uniform(-1, 2), rng.uniform(-2, 1), rng.uniform(0.3, 2)

    def rows(x, xi, lib):
        found = {"link": x["a"][0] + x["b"][1] - x["b"][2] - 0.5}
        mixed = xi["need"] - a @ x["a"] - b @ x["b"] - c @ x["c"]
        found["need"] = lib.multiply(units, mixed)
        if kind == "kinked":
            found["gross"] = lib.sum(lib.abs(x["a"])) + lib.max(x["b"]) - 2 * radius
        if kind == "curved":
            found["round"] = lib.sum(lib.square(x["a"] - 0.5)) + lib.exp(x["b"][0]) - 1 - radius
        return found

    def loss(x, xi):
        return xi["need"] @ x["a"] - x["c"][0]

    problem = Problem(
        cost=lambda x, xi: x["a"].sum(),
        constraints=lambda x, xi: {
            k: (eq if k == "link" else leq)(v, 0) for k, v in rows(x, xi, jnp).items()
        },
        variables={
            "a": Variable(3, domain=sets.Budget(-1, 1, total)),
            "b": Variable(3, stage=1, domain=sets.NonNegative()),
            "c": Variable(3, stage=2, domain=lambda xi: sets.Box(-0.3, xi["top"])),
        },
        scenarios=data,
        tree=tree,
        risk_constraints={"tail": RiskConstraint(risk.CVaR(0.5), loss, limit)} if kind == "kinked" else {},
    )
    copies = {name: [cp.Variable(3) for _ in range(6)] for name in "abc"}
    xs = [{name: copies[name][nodes[s, t]] for t, name in enumerate("abc")} for s in range(6)]
    xis = [{name: own[s] for name, own in data.items()} for s in range(6)]

    def residual(name, entry, scenario):
        x, xi = xs[scenario or 0], xis[scenario or 0]
        if name == "tail":
            return cp.sum_largest(cp.hstack(list(map(loss, xs, xis))), 3) / 3 - limit
        if name in x and not entry:
            return cp.abs(cp.sum(x["a"]) - total)
        if name in x:
            own = x[name][entry]
            return {"a": cp.abs(own) - 1, "b": -own, "c": cp.maximum(-0.3 - own, own - xi["top"][entry])}[
                name
            ]
        own = rows(x, xi, cp)[name]
        return cp.abs(own) if name == "link" else own[entry] if entry else own

    every = [(name, (k,), s) for name in ("a", "b", "c", "need") for k in range(3) for s in range(6)]
    every += [(name, (), s) for name in ("a", *rows(xs[0], xis[0], cp)) if name != "need" for s in range(6)]
    return problem, residual, every + [("tail", (), None)] * (kind == "kinked")


def least(objective, held, kind):
    model = cp.Problem(cp.Minimize(objective), [own <= 0 for own in held])
    return model.solve(solver="CLARABEL" if kind == "curved" else "HIGHS")


@pytest.mark.parametrize("kind", ["linear", "kinked", "curved"])
@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 12), marks=pytest.mark.slow)], ids=str)
@pytest.mark.filterwarnings("ignore::RuntimeWarning:cvxpy")
def test_random_problems(seeds, kind, precision):
    sizes = []
    for seed in seeds:
        problem, residual, every = random_model(seed, kind)
        found = conflicts(problem)
        assert bool(found) == (least(0, [residual(*own) for own in every], kind) == np.inf)
        members = [residual(*own[:3]) for own in found]
        for k, own in enumerate(found):  # which is positive if all conflict, and finite if the rest do not
            expected = least(members[k], members[:k] + members[k + 1 :], kind)
            assert 0 < expected < np.inf
            assert own.shortfall == pytest.approx(expected, rel=100 * precision)
        sizes.append(len(found))
    assert max(sizes) > 2


def test_a_bound_is_no_member_for_having_straightened_a_kink():
    found = conflicts(
        weights(sets.NonNegative(), lambda x: {"gross": leq(abs(x).sum(), 1), "big": geq(x[3], 2)})
    )
    assert places(found) == {("gross", (), None), ("big", (), None)}


def test_the_domain_of_a_function_belongs_to_its_constraint():
    found = conflicts(weights(sets.Box(-3, -1), lambda x: {"log": geq(jnp.log(x[2]), 0)}))
    assert {own[:2]: own.shortfall for own in found} == {("log", ()): np.inf, ("x", (2,)): pytest.approx(2)}


def test_sets_that_differ_by_scenario_have_the_users_labels():
    ranges = pd.DataFrame([[0.0, 5], [1, 2], [3, 9]], index=["wet", "dry", "hot"])
    variable = Variable(domain=lambda xi: sets.Box(xi[0], xi[1]))
    found = conflicts(Problem(cost=lambda x, xi: x, variables=variable, scenarios=ranges))
    assert found == [("x", (), 2, pytest.approx(1)), ("x", (), 1, pytest.approx(1))]
    assert "2 (hot)" in str(found)


def test_a_ball_is_one_member():
    found = conflicts(weights(sets.Ball(1.0), lambda x: {"sum": geq(x[:4].sum(), 3)}))
    assert found == [
        ("sum", (), None, pytest.approx(1, abs=1e-6)),
        ("x", (), None, pytest.approx(0.5, abs=1e-6)),
    ]


def test_a_staged_entry_starts_with_its_stage():
    def stage(x, stock, demand, t):
        return jaxph.Stage(x, stock + x - demand, {"cover": geq(stock + x, demand)})

    problem = jaxph.multistage(
        stage,
        variables=Variable(domain=sets.Box(0, 2)),
        initial_state=0.0,
        **jaxph.trees.from_outcomes([[1.0, 3], [1.0, 4]])._asdict(),
    )
    found = conflicts(problem)
    assert places(found) == {("cover", (2,), 3), ("x", (0,), None), ("x", (1,), 2), ("x", (2,), 3)}
    np.testing.assert_allclose([own.shortfall for own in found], 1)


def test_a_cvxpy_constraint_keeps_its_name_where_it_became_a_set():
    w, r = cp.Variable(3, nonneg=True, name="w"), cp.Parameter(3, name="r")
    rows = [(cp.sum(w) == 1).set_label("budget"), w[:2] <= 0.3, (w[2] <= -0.5).set_label("short")]
    for kept, members in ((rows, {("short", ()), ("w", (2,))}), ([*rows[:2], w[2] <= 0.3], None)):
        found = conflicts(jaxph.from_cvxpy(cp.Problem(cp.Maximize(r @ w), kept), scenarios={r: np.eye(3)}))
        expected = members or {("budget", ()), ("c1", (0,)), ("c1", (1,)), ("c2", ())}
        assert {own[:2] for own in found} == expected


def test_a_file_has_its_own_names_and_the_command_prints_them(tmp_path, capsys):
    files = {
        "cor": "NAME T\nROWS\n N COST\n L LAND\n G FEED\nCOLUMNS\n GROW COST 1 LAND 1\n GROW FEED 1\n"
        " BUY COST 2 FEED 1\nRHS\n RHS LAND 3 FEED 1\nBOUNDS\n UP B BUY 2\nENDATA\n",
        "tim": "TIME T\nPERIODS\n GROW LAND ONE\n BUY FEED TWO\nENDATA\n",
        "sto": "STOCH T\nINDEP DISCRETE\n RHS FEED 4 TWO 0.5\n RHS FEED 6 TWO 0.5\nENDATA\n",
    }
    for extension, text in files.items():
        (tmp_path / f"t.{extension}").write_text(text)
    assert places(conflicts(jaxph.read_smps(tmp_path))) == {
        ("LAND", (), None),
        ("FEED", (), 1),
        ("BUY", (), 1),
    }
    assert main(["solve", str(tmp_path)]) == 1
    printed = capsys.readouterr()
    assert "constraint 'FEED' in scenario 1, short by 1" in printed.err and "variable 'BUY'" in printed.out
    main(["solve", str(tmp_path), "--json"])
    assert [own["scenario"] for own in json.loads(capsys.readouterr().out)["conflicts"]].count(1) == 2


def test_one_scenario_of_many_takes_few_solves(monkeypatch):
    demands, runs = np.random.default_rng(0).uniform(0, 9, (10_000, 2)), []
    demands[7777, 1] = 10.5
    monkeypatch.setattr("jaxph._interior.irreducible.Method.begin", counted(runs))
    problem = Problem(
        cost=lambda x, d: x["now"].sum() + 3 * x["late"].sum(),
        constraints=lambda x, d: {"need": geq(x["now"] + x["late"], d)},
        variables={
            "now": Variable(2, domain=sets.Box(0, 6)),
            "late": Variable(2, stage=1, domain=sets.Box(0, 4)),
        },
        scenarios=demands,
    )
    assert places(conflicts(problem)) == {("need", (1,), 7777), ("late", (1,), 7777), ("now", (1,), None)}
    assert sum(size > 100 for size in runs) == 1


def counted(runs):
    begin = jaxph._interior.irreducible.Method.begin
    return lambda self, *args: runs.append(self.problem.shape[1]) or begin(self, *args)


def test_what_it_cannot_take_is_named():
    with pytest.raises(ValueError, match="only by its projection"):
        conflicts(weights(sets.Projection(jnp.tanh), lambda x: {}))
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(conflicts)(weights(sets.Simplex(), lambda x: {}))
    assert conflicts(weights(sets.Reals(), lambda x: {})) == []
    assert conflicts(weights(sets.Reals(), lambda x: {"no": leq(x[0], -np.inf)})) == [
        ("no", (), None, np.inf)
    ]
