"""Integer columns, read and written. Optima come from HiGHS on the same file, cvxpy and publications."""

from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import pytest
from reference import read_with_highs
from test_odd_files import write_nonants
from test_smps import by_highs

import jaxph
from jaxph import Variable, sets

CORE = (
    "NAME t\nROWS\n N obj\n L first\n L room\nCOLUMNS\n x obj -1 first 1\n x room 1\n"
    "{} n obj -3 room 2\n{}RHS\n RHS first 0.25 room 7.5\nBOUNDS\n{}ENDATA\n"
)
MARKERS, UNMARKED = (" M 'MARKER' 'INTORG'\n", " M 'MARKER' 'INTEND'\n"), ("", "")
MARKED = ["", "LO BND n 0", "LO BND n 2", "UP BND n 2.5", "MI BND n", "PL BND n", "FR BND n", "FX BND n 2"]
CORES = {f"marked {line}": CORE.format(*MARKERS, f" {line}\n") for line in MARKED}
CORES |= {line: CORE.format(*UNMARKED, f" {line}\n") for line in ("BV BND n", "LI BND n -2", "UI BND n 5")}
CORES["no closing marker"] = CORE.format(MARKERS[0], "", " UP BND n 9\n")


def smps(folder, core, random=" RHS room 7.5 1"):
    (folder / "t.cor").write_text(core)
    (folder / "t.tim").write_text("TIME\nPERIODS\n x first ONE\n n room TWO\nENDATA\n")
    (folder / "t.sto").write_text(f"STOCH\nINDEP DISCRETE\n{random}\nENDATA\n")
    return folder / "t.cor"


def optimum(problem):
    solution = jaxph.solve(problem)
    assert solution.converged
    return pytest.approx(float(solution.value), rel=1e-5)


def loaded(path, **options):
    highs = highspy.Highs()
    highs.silent()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    return highs


@pytest.mark.parametrize("name", CORES)
def test_a_core_is_read_as_highs_reads_it(name, tmp_path):
    (file := tmp_path / "same.mps").write_text(CORES[name])
    path = smps(tmp_path, CORES[name])
    problem = jaxph.read_smps(path)
    assert [own.integer for own in problem.variables.values()] == [False, True]
    assert read_with_highs(file) == optimum(problem) == by_highs(problem, tmp_path)
    (highs := loaded(file, solve_relaxation=True)).run()
    relaxed = jaxph.read_smps(path, relax_integers=True)
    assert not any(own.integer for own in relaxed.variables.values())
    assert by_highs(relaxed, tmp_path) == pytest.approx(highs.getObjectiveValue())


@pytest.mark.parametrize("kind", ["UP", "UI"])
def test_random_bounds_replace_the_default_of_one(kind, tmp_path):
    path = smps(tmp_path, CORES["marked "], f" {kind} BND n 0.5 0.5\n {kind} BND n 2.7 0.5")
    problem = jaxph.read_smps(path)
    assert optimum(problem) == -0.25 - 3 * (0 + 2) / 2 == by_highs(problem, tmp_path)


def test_the_stoch_file_makes_no_column_integer(tmp_path):
    path = smps(tmp_path, CORE.format(*UNMARKED, ""), " UI BND n 2.5 1")
    with pytest.warns(UserWarning, match="t.sto, line 3: column 'n' .*stays continuous"):
        problem = jaxph.read_smps(path)
    for each in (problem, jaxph.read_smps(path, relax_integers=True)):
        assert by_highs(each, tmp_path) == pytest.approx(-0.25 - 3 * 2.5)


def scenarios(folder, extension, columns):
    """A scenario for each name and integrality of the second column, as HiGHS writes it."""
    for k, (name, integer) in enumerate(columns):
        highs = highspy.Highs()
        highs.silent()
        x = highs.addIntegral(ub=1.5, obj=-2, name="x")
        y = (highs.addIntegral if integer else highs.addVariable)(obj=-3, name=name)
        highs.addConstr(x + 2 * y <= 6.5 + 2 * k, name="room")
        highs.writeModel(str(folder / f"s{k}.{extension}"))
        write_nonants(folder, f"s{k}", 1 / len(columns), {"ROOT": (1.0, ["x"])})
    return folder


@pytest.mark.parametrize("extension", ["mps", "lp"])
@pytest.mark.parametrize("columns", [[("y", True), ("y", True)], [("y", False), ("z", True), ("w", True)]])
def test_scenario_files_keep_their_integers(extension, columns, tmp_path):
    x, ys = cp.Variable(integer=True), [cp.Variable(integer=integer) for _, integer in columns]
    rows = [x >= 0, x <= 1.5, *(x + 2 * y <= 6.5 + 2 * k for k, y in enumerate(ys))]
    expected = cp.Problem(cp.Minimize(-2 * x - 3 * sum(ys) / len(ys)), rows).solve("HIGHS")
    assert optimum(jaxph.read_scenarios(scenarios(tmp_path, extension, columns))) == expected


@pytest.mark.parametrize("extension", ["mps", "lp"])
def test_scenarios_must_agree_on_a_column(extension, tmp_path):
    scenarios(tmp_path, extension, [("y", True), ("y", False)])
    with pytest.raises(ValueError, match=f"s1.{extension}: column 'y' is continuous here, but integer in s0"):
        jaxph.read_scenarios(tmp_path)
    assert optimum(jaxph.read_scenarios(tmp_path, relax_integers=True)) == -3 - 3 * (2.5 + 3.5) / 2


def test_a_mask_and_its_bounds_are_written(tmp_path):
    mask, inf = np.array([[True, True, False], [True, False, True]]), np.inf
    box = sets.Box([[0, -inf, 0.5], [-inf, 0, -2.5]], [[inf, inf, 1.5], [-1.5, inf, 0.3 / 0.1]])
    targets = np.array([4.4, 5.3, 7.6])
    problem = jaxph.Problem(
        cost=lambda x, xi: abs(x["early"] - xi).sum() + abs(x["late"] - xi).sum(),
        variables={
            "early": Variable((2, 3), domain=box, integer=mask),
            "late": Variable(2, stage=1, integer=[False, True]),
        },
        scenarios=targets,
    )
    early = 2 * np.mean(abs(5 - targets)) + np.mean(abs(np.c_[[1.5, -2, 5.3, 3]] - targets), axis=1).sum()
    assert by_highs(problem, tmp_path) == optimum(problem) == early + (0.4 + 0.3 + 0.4) / 3
    lp = loaded(tmp_path / "extensive.mps").getLp()
    columns = zip(lp.col_names_, lp.integrality_, lp.col_lower_, lp.col_upper_, strict=True)
    assert {name: (low, high) for name, kind, low, high in columns if int(kind)} == {
        "early[0,0]": (0, inf),
        "early[0,1]": (-inf, inf),
        "early[1,0]": (-inf, -2),
        "early[1,2]": (-2, 3),
    } | {f"late[1]@{k}": (-inf, inf) for k in range(3)}


def test_a_multistage_problem_is_written(tmp_path):
    def stage(x, stock, demand, t):
        left = stock + 3 * x[0] + x[1] - demand
        return jaxph.Stage(2 * x[0] + 1.5 * x[1] + 0.3 * left, left, {"met": jaxph.geq(left, 0)})

    problem = jaxph.multistage(
        stage,
        variables=Variable(2, domain=sets.NonNegative(), integer=[True, False]),
        initial_state=0.0,
        **jaxph.trees.from_outcomes([np.array([1.0, 5.5]), np.array([2.0, 7.0])])._asdict(),
    )
    demands, nodes = [[0, a, b] for a in (1, 5.5) for b in (2, 7)], problem.tree.nodes
    bought = {(t, n): (cp.Variable(integer=True), cp.Variable()) for t in range(3) for n in nodes[:, t]}
    cost, rows = 0, [amount >= 0 for pair in bought.values() for amount in pair]
    for path, own in zip(nodes, demands, strict=True):
        left = 0
        for t, (crates, loose) in enumerate(bought[key] for key in enumerate(path)):
            left += 3 * crates + loose - own[t]
            cost += (2 * crates + 1.5 * loose + 0.3 * left) / 4
            rows.append(left >= 0)
    assert (
        by_highs(problem, tmp_path) == optimum(problem) == cp.Problem(cp.Minimize(cost), rows).solve("HIGHS")
    )


@pytest.fixture
def beside_public(request):
    def find(name):
        folder = request.config.getoption("--smps")
        if not folder or not (path := Path(folder).parent / name).is_dir():
            pytest.skip(f"needs {name} beside the folder of --smps")
        return path

    return find


@pytest.mark.parametrize(
    "name, counts",
    [
        ("smps-integer/dcap233-200", [6, 27]),
        ("smps-integer/sslp_10_50-100", [10, 500]),
        ("smps-odd/sizes", [10, 10]),
        ("smps-odd/cap41", [16, 0]),
    ],
)
def test_public_problems_have_their_integers(name, counts, beside_public):
    problem = jaxph.read_smps(beside_public(name), sample=3)
    assert [np.broadcast_to(own.integer, own.shape).sum() for own in problem.variables.values()] == counts


@pytest.mark.parametrize("name, published", [("sslp_5_25-100", -127.37), ("sslp_15_45-10", -260.5)])
def test_published_optima(name, published, beside_public):
    assert optimum(jaxph.read_smps(beside_public(f"smps-integer/{name}"))) == published
