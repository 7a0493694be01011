"""Problems with integer variables, against enumeration and against HiGHS on cvxpy's extensive form."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_integers import verdict

import jaxph
from jaxph import Method, Problem, SolveWarning, Status, Variable, eq, examples, geq, leq, risk, sets, trees
from jaxph._integer import extensive
from jaxph._integer.benders import Benders
from jaxph._integer.envelope import Envelope
from jaxph._integer.recourse import Recourse

BINARY, POSITIVE = sets.Box(0, 1), sets.NonNegative()
MIX = 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.7)
DEMANDS = np.array([11.0, 26.5, 33.0, 47.25, 58.0])


@pytest.fixture
def decomposed(monkeypatch):
    """The test must not pass because HiGHS took over."""
    monkeypatch.delattr(extensive, "search")


def trucks(measure=MIX, unit=1.0, **changes):
    """Own trucks that carry 10 for 12, or pay 3 for each unit beyond."""
    stated = {
        "cost": lambda x, demand: unit * (12 * x["own"] + 3 * x["hired"]),
        "constraints": lambda x, demand: {"carry": geq(10 * x["own"] + x["hired"], demand)},
        "variables": {
            "own": Variable(domain=POSITIVE, integer=True),
            "hired": Variable(stage=1, domain=POSITIVE),
        },
    }
    return Problem(**stated | changes, scenarios=DEMANDS, risk=measure)


def truck_risks(measure=MIX, demands=DEMANDS):
    return np.array([measure(12 * own + 3 * np.maximum(demands - 10 * own, 0)) for own in range(9)])


def assert_solved(solution, optimum, tol=1e-6):
    assert solution.status == Status.OPTIMAL and solution.method == Method.BRANCH_AND_CUT
    assert solution.value == pytest.approx(optimum, rel=10 * tol)
    assert solution.bound == pytest.approx(optimum, rel=10 * tol) and solution.gap <= 10 * tol


class Hinge(risk.RegretMeasure):
    def regret(self, excess):
        return jnp.maximum(0.5 * excess, 2 * excess)


KNOWN = [risk.Expectation(), MIX, risk.WorstCase(), risk.MeanSemideviation(0.6), risk.Nested(MIX), 2 * MIX]


@pytest.mark.parametrize("measure", KNOWN, ids=repr)
def test_by_decomposition(measure, precision, decomposed):
    solution, risks = jaxph.solve(trucks(measure)), truck_risks(measure)
    assert_solved(solution, risks.min(), precision)
    assert risks[int(solution.x["own"])] == risks.min() and solution.x["own"] % 1 == 0
    assert solution.risk_weights @ solution.costs == pytest.approx(float(solution.value), rel=precision)


@pytest.mark.parametrize(
    "measure", [Hinge(), risk.Wasserstein(2.0, abs(DEMANDS - DEMANDS[:, None]))], ids=["regret", "ball"]
)
def test_other_measures_on_the_extensive_form(measure):
    assert_solved(jaxph.solve(trucks(measure)), truck_risks(measure).min())


@pytest.mark.parametrize("measure", KNOWN, ids=repr)
def test_worst_case_probabilities_support_the_measure(measure):
    rng, chances = np.random.default_rng(0), np.array([0.1, 0.0, 0.3, 0.25, 0.35])
    envelope = Envelope(measure._fit(trucks().tree), chances)
    for here, there in rng.integers(0, 4, (10, 2, 5)) * 1.0:
        assert envelope(here) @ here == pytest.approx(float(measure(here, chances)))
        assert envelope(here) @ there <= measure(there, chances) + 1e-12


@pytest.mark.parametrize("unit", [1e-9, 1e11])
@pytest.mark.parametrize("measure", [MIX, Hinge()], ids=["decomposed", "whole"])
def test_costs_in_any_unit(measure, unit):
    solution = jaxph.solve(trucks(measure, unit))
    assert solution.converged and solution.value / unit == pytest.approx(truck_risks(measure).min())


def test_duals_are_those_with_the_integers_fixed():
    solution = jaxph.solve(trucks(risk.Expectation()))
    np.testing.assert_allclose(solution.duals["carry"], 3 / 5 * (10 * solution.x["own"] < DEMANDS), atol=1e-9)


def test_a_continuous_first_stage_decision_is_exact(decomposed):
    """A store costs 20, and then 1 for each unit of room, which saves 3. So its room is a quantile."""
    problem = Problem(
        cost=lambda x, demand: x @ jnp.array([20.0, 1.0]) + 3 * jnp.maximum(demand - x[1], 0),
        constraints=lambda x, demand: {"built": leq(x[1], 1000 * x[0])},
        variables=Variable(2, domain=sets.Box(0, [1, np.inf]), integer=[True, False]),
        scenarios=DEMANDS,
    )
    solution = jaxph.solve(problem)
    assert_solved(solution, 20 + 47.25 + 3 * 10.75 / 5)
    np.testing.assert_allclose(solution.x, [1, 47.25], rtol=1e-12)


def test_feasibility_cuts(decomposed):
    variables = trucks().variables | {"hired": Variable(stage=1, domain=sets.Box(0, 5))}
    assert_solved(jaxph.solve(trucks(risk.Expectation(), variables=variables)), 72)


def packing(seed):
    """Rent some of four bins, and then pack whole items. One that is left out costs twice its size."""
    rng = np.random.default_rng(seed)
    room, rent, sizes = rng.integers(8, 16, 4), rng.uniform(5, 12, 4), rng.integers(3, 10, (6, 4))
    problem = Problem(
        cost=lambda x, size: rent @ x["rent"] + 2 * size @ (1 - x["pack"].sum(0)),
        constraints=lambda x, size: {
            "room": leq(x["pack"] @ size, room * x["rent"]),
            "once": leq(x["pack"].sum(0), 1),
            "the first two": eq(x["pack"][:, :2].sum(0), 1),
        },
        variables={
            "rent": Variable(4, domain=BINARY, integer=True),
            "pack": Variable((4, 4), stage=1, domain=BINARY, integer=True),
        },
        scenarios=sizes,
        risk=MIX,
    )
    packs = np.eye(5)[list(itertools.product(range(4), range(4), range(5), range(5)))][..., :4]
    loads, left = np.einsum("pib,si->spb", packs, sizes), 2 * sizes @ (1 - packs.sum(2)).T
    costs = [
        rent @ own + np.where((loads <= room * own).all(2), left, np.inf).min(1)
        for own in itertools.product((0, 1), repeat=4)
    ]
    return problem, min(float(MIX(own)) for own in costs if np.isfinite(own).all())


@pytest.mark.parametrize("seed", range(4))
def test_integer_recourse(seed, decomposed):
    problem, optimum = packing(seed)
    solution = jaxph.solve(problem)
    assert_solved(solution, optimum)
    assert set(np.unique(solution.x["pack"])) == {0, 1}
    assert_solved(jaxph.evaluate(problem, solution.x), optimum)


def test_highs_takes_over_from_a_master_that_is_overdue(monkeypatch):
    problem = examples.facilities(5, 12, 10)
    optimum = float(jaxph.solve(problem).value)
    monkeypatch.setattr(Benders, "is_overdue", lambda self: True)
    assert_solved(jaxph.solve(problem), optimum)


def lots():
    """Order in lots of 4, with a fee for each order."""

    def stage(x, stock, demand, t):
        left = stock + 4 * x["lots"] - demand
        return jaxph.Stage(
            3 * x["fee"] + x["lots"] + 0.5 * left,
            left,
            {"cover": geq(left, 0), "fee": leq(x["lots"], 5 * x["fee"])},
        )

    variables = {
        "lots": Variable(domain=POSITIVE, integer=True),
        "fee": Variable(domain=BINARY, integer=True),
    }
    data = trees.from_outcomes([[1, 6], [2, 7]])._asdict()
    return jaxph.multistage(stage, variables=variables, initial_state=0, risk=risk.Nested(MIX), **data)


def best_lots(stock, demand, later):
    def total(count, left):
        ahead = [best_lots(left, own, later[1:]) for own in later[0]] if later else [0.0]
        return 3 * (count > 0) + count + 0.5 * left + 0.5 * np.mean(ahead) + 0.5 * max(ahead)

    return min(total(k, stock + 4 * k - demand) for k in range(6) if stock + 4 * k >= demand)


def test_many_stages_under_nested_risk_and_out_of_sample():
    problem, optimum = lots(), best_lots(0, 0, [[1, 6], [2, 7]])
    assert_solved(jaxph.solve(problem), optimum)
    run = jaxph.simulate(problem, problem.scenarios)
    assert problem.risk(run.costs, tree=problem.tree) == pytest.approx(optimum)
    assert not np.any(jaxph.simulate(problem, [[2.5, 3.5], [0.5, 9.5]]).x["lots"] % 1)


def test_a_risk_constraint():
    limit = jaxph.RiskConstraint(risk.CVaR(0.6), lambda x, demand: demand - 10 * x["own"], 0)
    assert_solved(jaxph.solve(trucks(risk.Expectation()).replace(risk_constraints={"short": limit})), 72)


def test_analysis():
    problem, risks = trucks(risk.Expectation()), truck_risks(risk.Expectation())
    hindsight = np.mean([truck_risks(risk.Expectation(), np.array([own])).min() for own in DEMANDS])
    naive = truck_risks(risk.Expectation(), DEMANDS.mean(keepdims=True)).argmin()
    assert jaxph.evpi(problem) == pytest.approx(risks.min() - hindsight)
    assert jaxph.vss(problem) == pytest.approx(risks[naive] - risks.min(), abs=1e-6)
    assert jaxph.evaluate(problem, {"own": 2}).value == pytest.approx(risks[2])
    points = jaxph.frontier(trucks(risk.WorstCase()), 2)
    np.testing.assert_allclose(
        [points.mean[0], points.risk[1]], [risks.min(), truck_risks(risk.WorstCase()).min()]
    )
    with pytest.raises(ValueError, match="'own' whole numbers"):
        jaxph.evaluate(problem, {"own": 2.5})


@pytest.mark.slow
def test_the_rest_can_be_differentiated_once_the_integers_are_fixed():
    def value(unit):
        return jaxph.evaluate(trucks(unit=unit), {"own": 4}).value

    assert jax.grad(value)(1.0) == pytest.approx(truck_risks()[4])


def test_save_load_and_warm_start(tmp_path):
    jaxph.solve(trucks(), checkpoint=tmp_path / "plan", checkpoint_interval=0)
    loaded, seen = jaxph.load(tmp_path / "plan"), []
    assert_solved(loaded, truck_risks().min())
    assert "branch and cut" in repr(loaded) and len(loaded.to_frame()) == 5
    assert_solved(jaxph.solve(trucks(), warm_start=loaded, callback=seen.append), truck_risks().min())
    assert next(own.value for own in seen if own.value < np.inf) == pytest.approx(float(loaded.value))


@pytest.mark.parametrize(
    "limits",
    [{}, {"none": jaxph.RiskConstraint(MIX, lambda x, xi: x["open"][0], 2)}],
    ids=["decomposed", "whole"],
)
def test_a_stopped_search_gives_its_best_policy_and_encloses_the_optimum(limits, capsys):
    problem = examples.facilities(8, 15, 12).replace(risk_constraints=limits)
    done = jaxph.solve(problem, history=True, progress=True)
    history, optimum = done.history, float(done.value)
    assert "gap" in capsys.readouterr().err and np.all(history["bound"] <= optimum + 1e-6)
    with pytest.warns(SolveWarning, match="INTERRUPTED"):
        early = jaxph.solve(problem, callback=lambda now: now.value < np.inf)
    assert early.bound <= optimum <= early.value + 1e-6 and early.violation < 1e-6
    assert early.value >= jaxph.evaluate(problem, early.x).value - 1e-3


def test_ctrl_c(monkeypatch):
    relaxed, calls = Recourse.relaxed, itertools.count()

    def interrupted(*args):
        if next(calls) == 4:
            raise KeyboardInterrupt
        return relaxed(*args)

    monkeypatch.setattr(Recourse, "relaxed", interrupted)
    with pytest.warns(SolveWarning, match="INTERRUPTED"):
        solution = jaxph.solve(examples.facilities(8, 15, 12))
    assert solution.bound < solution.value < np.inf and set(np.unique(solution.x["open"])) <= {0, 1}


def test_no_time_for_a_policy():
    with pytest.warns(SolveWarning, match="TIME_LIMIT.*no policy was found"):
        solution = jaxph.solve(examples.facilities(8, 15, 12), time_limit=0)
    assert np.isnan(solution.x["open"]).all() and solution.value == np.inf and "no policy" in repr(solution)


def test_a_limit_on_the_nodes():
    with pytest.warns(SolveWarning, match="max_iterations"):
        solution = jaxph.solve(examples.facilities(8, 15, 12), max_iterations=1)
    assert solution.status == Status.ITERATION_LIMIT and solution.bound < solution.value


def lone(cost, rows=None, domain=None, size=2, **more):
    return Problem(
        cost=lambda x, xi: cost(x),
        constraints=rows and (lambda x, xi: {"row": rows(x)}),
        variables=Variable(size, domain=domain, integer=True),
        scenarios=np.zeros(3),
        **more,
    )


@pytest.mark.parametrize(
    "problem, message",
    [
        (lone(jnp.sum, lambda x: eq(2 * x[0] - 2 * x[1], 1), POSITIVE), "INFEASIBLE.*only with fractions"),
        (lone(jnp.sum, domain=sets.Box(0.2, 0.8)), "INFEASIBLE.*only with fractions"),
        (lone(jnp.sum, lambda x: geq(x.sum(), 3), BINARY), "INFEASIBLE.*No policy meets.*'row'"),
        (lone(jnp.sum, lambda x: leq(x[0], 2 * x[1])), "UNBOUNDED.*variable 'x'"),
        (lone(lambda x: -x[0], lambda x: eq(2 * x[1], 1)), "INFEASIBLE.*only with fractions"),
    ],
)
def test_no_solution(problem, message):
    with pytest.warns(SolveWarning, match=message):
        assert not jaxph.solve(problem).converged


def test_an_optimum_of_zero():
    solution = jaxph.solve(lone(lambda x: abs(x - 3).sum()))
    assert solution.converged and solution.value == 0 and solution.x.tolist() == [3, 3]


@pytest.mark.parametrize("size", [10.1, 0.7, 1234.567])
def test_rounding_does_not_push_out_the_last_item(size, precision):
    problem = lone(jnp.sum, lambda x: leq(size * x.sum(), round(3 * size, 3)), POSITIVE, maximize=True)
    assert_solved(jaxph.solve(problem), 3, precision)


def test_a_huge_big_m_lets_nothing_through():
    problem = Problem(
        cost=lambda x, demand: 50 * x["on"] + 3 * jnp.maximum(demand - x["flow"], 0),
        constraints=lambda x, demand: {"switch": leq(x["flow"], 1e9 * x["on"])},
        variables={"on": Variable(domain=BINARY, integer=True), "flow": Variable(domain=POSITIVE)},
        scenarios=DEMANDS,
    )
    for measure in (risk.Expectation(), Hinge()):
        assert_solved(jaxph.solve(problem.replace(risk=measure)), 50)


@pytest.mark.parametrize("seed", range(5, 15))
def test_a_needlessly_big_m_changes_nothing(seed):
    rng, cover = np.random.default_rng(seed), np.eye(4) + 0.6 * np.roll(np.eye(4), 1, 0)
    fee, price, demands = rng.uniform(20, 200, 4), rng.uniform(1, 5, 4), rng.uniform(0, 40, (3, 4))
    problem = Problem(
        cost=lambda x, d, _: (
            fee @ x["on"] + price @ x["made"] + 20 * jnp.maximum(d - cover @ x["made"], 0).sum()
        ),
        constraints=lambda x, d, big: {"switch": leq(x["made"], big * x["on"])},
        variables={
            "on": Variable(4, domain=BINARY, integer=True),
            "made": Variable(4, stage=1, domain=POSITIVE),
        },
        scenarios=demands,
        params=100.0,
    )
    optimum = jaxph.solve(problem).value
    assert_solved(jaxph.solve(problem.replace(params=1e8)), float(optimum))


BAD = {
    "'own' is an integer.*jit, vmap or grad": lambda: jax.grad(
        lambda unit: jaxph.solve(trucks(unit=unit)).value
    )(1.0),
    "cannot run under jit": lambda: jax.jit(lambda: jaxph.solve(trucks()).value)(),
    "leave out solver": lambda: jaxph.solve(trucks(), jaxph.InteriorPoint()),
    "cannot take the integer variable 'own'": lambda: jaxph.ProgressiveHedging.textbook(1.0).init(trucks()),
    "the cost is curved": lambda: jaxph.solve(lone(lambda x: x @ x)),
    "constraint 'row' is curved": lambda: jaxph.solve(lone(jnp.sum, lambda x: leq(jnp.exp(x), 9))),
    "not convex as written": lambda: jaxph.solve(lone(lambda x: -abs(x).sum(), domain=sets.Box(-1, 2))),
    "Entropic.* is curved": lambda: jaxph.solve(trucks(risk.Entropic(0.1))),
    "only by its projection": lambda: jaxph.solve(lone(jnp.sum, domain=sets.Projection(jnp.abs))),
    r"booleans that broadcast to \(3,\)": lambda: Variable(3, integer=[True, False]),
    "integer must be": lambda: Variable(3, integer=[0, 2, 1]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


@pytest.mark.slow
def test_without_highs_the_error_says_what_to_install():
    code = "import sys; sys.modules['highspy'] = None; import jaxph.examples\n"
    code += "jaxph.solve(jaxph.examples.facilities(2, 2, 2))"
    assert (
        "[mip] extra" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


@pytest.mark.parametrize(
    "seeds",
    [range(12), *(pytest.param(range(k, k + 48), marks=pytest.mark.slow) for k in range(12, 300, 48))],
    ids=str,
)
def test_random_problems(seeds, precision):
    assert not {seed: found for seed in seeds if ":" in (found := verdict(seed))}


@pytest.mark.parametrize(
    "problem",
    [
        lone(lambda x: -x[0], domain=sets.Box(0, 1e30)),
        lone(lambda x: -x[0], lambda x: leq(1e9 * x[0], x[1]), POSITIVE),
    ],
    ids=["huge bound", "faint ray"],
)
def test_extreme_numbers_give_no_false_verdict(problem):
    with pytest.warns(SolveWarning):
        assert jaxph.solve(problem).status not in (Status.OPTIMAL, Status.INFEASIBLE)


def test_a_large_count_in_the_recourse_stays_whole(decomposed):
    variables = {"own": Variable(domain=BINARY, integer=True), "hired": Variable(stage=1, integer=True)}
    problem = trucks(variables=variables).replace(scenarios=np.array([20_000_011.0, 20_000_013.0]))
    assert jaxph.solve(problem, tol=1e-9).x["hired"].tolist() == [20_000_001, 20_000_003]
