"""The SMPS reader and the MPS writer. Optima come from cvxpy, HiGHS and the published problems."""

import gzip
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import problems
import pytest
from reference import Case, assert_optimal, read_with_highs

import jaxph
from jaxph import ScenarioTree, Variable, risk, sets

DEPOT = Path(__file__).parents[1] / "data" / "depot"
CLEAN = {kind: (DEPOT / f"depot.{kind}").read_text() for kind in ("cor", "tim", "sto")}
OBJECTIVES = {
    "opt_expected": risk.Expectation(),
    "opt_cvar90": risk.CVaR(0.9),
    "opt_mix": 0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.9),
}


def write(folder, **changes):
    for kind, text in (CLEAN | changes).items():
        (folder / f"depot.{kind}").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder


def by_highs(problem, folder):
    jaxph.write_mps(problem, folder / "extensive.mps")
    return read_with_highs(folder / "extensive.mps")


def depot(rows, probabilities, nodes):
    """The depot in cvxpy. A row is (early, late, rush price, share kept, most to reorder, space range)."""

    def constraints(x, xi, ops):
        return {
            "space": ops.leq(x["order"], 8),
            "range": ops.geq(x["order"], 8 - xi[5]),
            "early": ops.geq(x["order"] + x["reorder"], xi[0]),
            "late": ops.geq(xi[3] * x["order"] + x["reorder"] + x["rush"], xi[1]),
        }

    variables = {
        "order": Variable(domain=sets.NonNegative()),
        "reorder": Variable(stage=1, domain=lambda xi: sets.Box(0, xi[4])),
        "rush": Variable(stage=2, domain=sets.NonNegative()),
    }
    cost = lambda x, xi, ops: 2.5 + x["order"] + 1.6 * x["reorder"] + (xi[2] + 0.05) * x["rush"]  # noqa: E731
    return Case(
        cost, variables, np.array(rows, float), np.array(probabilities), ScenarioTree(nodes), constraints
    )


FULL = ScenarioTree.from_branching([2, 3]).nodes
STOCH = {
    "indep and blocks": (
        CLEAN["sto"],
        depot(
            [[e, *m, 0.9, 4, 6] for e in (2, 5.5) for m in ((6, 3), (9, 3), (12, 6))],
            np.outer([0.4, 0.6], [0.5, 0.3, 0.2]).ravel(),
            FULL,
        ),
    ),
    "add, multiply, bounds, no periods": (
        "STOCH\nINDEP DISCRETE ADD\n UP BND REORDER -3.5 0.5\n UP BND REORDER 1 0.5\n"
        "INDEP DISCRETE MULTIPLY\n ORDER LATE 0.2 0.25\n ORDER LATE 0.5 0.25\n ORDER LATE 1 0.5\nENDATA",
        depot(
            [[3, 7, 4, k, u, 6] for u in (0.5, 5) for k in (0.18, 0.45, 0.9)],
            np.outer([0.5, 0.5], [0.25, 0.25, 0.5]).ravel(),
            FULL,
        ),
    ),
    "scenarios": (
        "STOCH\nSCENARIOS DISCRETE\n SC A 'ROOT' 0.2 NOW\n RHS EARLY 4 LATE 11\n RUSH COST 2\n"
        " SC B A 0.3 LAST\n RHS LATE 5\n SC C B 0.5 SOON\n RHS EARLY 1\n RNG SPACE 3\nENDATA",
        depot(
            [[4, 11, 2, 0.9, 4, 6], [4, 5, 2, 0.9, 4, 6], [1, 5, 2, 0.9, 4, 3]],
            [0.2, 0.3, 0.5],
            [[0, 0, 0], [0, 0, 1], [0, 1, 2]],
        ),
    ),
}


@pytest.mark.parametrize("name", STOCH)
def test_sections_mean_what_they_should(name, tmp_path):
    text, case = STOCH[name]
    problem = jaxph.read_smps(write(tmp_path, sto=text)).replace(risk=OBJECTIVES["opt_mix"])
    expected = case.replace(risk=problem.risk).reference().value
    assert by_highs(problem, tmp_path) == pytest.approx(expected)
    assert_optimal(jaxph.solve(problem), expected)


def signature(problem):
    """Enough to tell two problems apart without solving them."""
    x = {name: np.arange(1.0, v.shape[0] + 1) + v.stage for name, v in problem.variables.items()}
    xi = jax.tree.map(lambda leaf: leaf[-1], problem.scenarios)
    found = (
        problem.scenarios,
        problem.probabilities,
        problem.tree._index,
        problem.cost(x, xi),
        problem.constraints(x, xi),
    )
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(found)]


KEYWORDS = (
    r"\b(NAME|ROWS|COLUMNS|RANGES|BOUNDS|ENDATA|TIME|PERIODS|IMPLICIT|STOCH|INDEP|BLOCKS|DISCRETE"
    r"|BL|UP|N|L|G|E)\b|^RHS"
)
SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: ("* d\xe9p\xf4t \x85 \xa0\n" + text).encode("latin-1"),
    "lower case": lambda text: re.sub(KEYWORDS, lambda match: match[0].lower(), text, flags=re.MULTILINE),
    "no last newline": str.rstrip,
    "blank lines": lambda text: text.replace("\n", "  \n\n"),
    "indented": lambda text: re.sub("^(?!\\*)", " ", text, flags=re.MULTILINE),
    "not indented": lambda text: re.sub("^ +", "", text, flags=re.MULTILINE),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_files_as_people_save_them(name, tmp_path):
    write(tmp_path, **{kind: SAVED_AS[name](text) for kind, text in CLEAN.items()})
    assert signature(jaxph.read_smps(tmp_path)) == signature(jaxph.read_smps(DEPOT))


def test_ways_to_name_the_files(tmp_path):
    expected = signature(jaxph.read_smps(DEPOT))
    for kind, name in {"cor": "a.txt", "tim": "b.dat", "sto": "c"}.items():
        (tmp_path / name).write_text(CLEAN[kind])
    three = tuple(DEPOT / f"depot.{kind}" for kind in CLEAN)
    for path in (DEPOT / "depot", str(DEPOT / "depot.tim"), three, tmp_path, tmp_path / "c"):
        assert signature(jaxph.read_smps(path)) == expected
    for name in ("d.sto", "e.sto"):
        (tmp_path / name).write_text(CLEAN["sto"])
    with pytest.raises(ValueError, match="several stoch files"):
        jaxph.read_smps(tmp_path)
    with pytest.raises(ValueError, match="no such file"):
        jaxph.read_smps(tmp_path / "missing")


def test_an_explicit_time_file(tmp_path):
    rows, columns = (
        " LATE LAST\n SPACE NOW\n WASTE LAST\n EARLY SOON\n",
        " RUSH LAST\n ORDER NOW\n SPOILED LAST\n REORDER SOON\n",
    )
    write(tmp_path, tim=f"TIME\nPERIODS EXPLICIT\n NOW\n SOON\n LAST\nROWS\n{rows}COLUMNS\n{columns}ENDATA")
    assert signature(jaxph.read_smps(tmp_path)) == signature(jaxph.read_smps(DEPOT))


CORES = {
    "no set names": lambda text: text.replace("    RHS  ", " ").replace("BND", ""),
    "negative upper bound": lambda text: text.replace("REORDER   4.0", "REORDER   -1.0"),
    "negative bounds": lambda text: text.replace("REORDER   4.0", "REORDER   -1.0\n MI BND REORDER"),
    "1e30": lambda text: text.replace("REORDER   4.0", "REORDER   1e30\n LO BND ORDER -1e30").replace(
        "EARLY     3.0", "EARLY -1e30"
    ),
    "maximise": lambda text: text.replace("ROWS", "OBJSENSE\n    MAX\nROWS").replace(
        "REORDER   4.0", "REORDER 4\n UP BND RUSH 9"
    ),
    "ranges": lambda text: text.replace("SPACE     6.0", "SPACE -1.5 EARLY -4\n RNG WASTE -2"),
    "positive range on an equality": lambda text: text.replace("SPACE     6.0", "SPACE 0.5 WASTE 2").replace(
        "COST      -2.5", "WASTE -3"
    ),
    "fixed and free": lambda text: text.replace(
        " UP BND       REORDER   4.0", " FX BND REORDER 1\n FR BND RUSH"
    ),
    "a free row": lambda text: text.replace(" L  SPACE", " N  NOTE\n L  SPACE").replace(
        "REORDER   LATE      1.0", "REORDER LATE 1 NOTE 7"
    ),
}


@pytest.mark.parametrize("name", CORES)
def test_a_core_is_read_as_highs_reads_it(name, tmp_path):
    core = CORES[name](CLEAN["cor"])
    (tmp_path / "plain.mps").write_text(core)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = jaxph.read_smps(write(tmp_path, cor=core, sto="STOCH\nENDATA"))
    assert by_highs(problem, tmp_path) == pytest.approx(read_with_highs(tmp_path / "plain.mps"))


FAULTS = [
    ("sto", "BLOCKS        DISCRETE", "CHANCE", "line 5: the section 'CHANCE'"),
    ("sto", "BLOCKS        DISCRETE", "BLOCKS LINTR", "line 5: BLOCKS LINTR"),
    ("sto", "RHS       LATE      9.0", "RHS LATER 9", "line 10: unknown row 'LATER'"),
    ("sto", "RUSH      COST      6.0", "RASH COST 6", "line 13: unknown column"),
    ("sto", "SOON      0.6", "SOON 0.5", "line 3: .*sum to 0.9"),
    ("sto", "SOON      0.6", "NEVER 0.6", "line 4: unknown period"),
    ("sto", "ENDATA", "", "line 13: .*cut short"),
    ("cor", "1.6 ", "1,6 ", "line 12: '1,6' is not a number"),
    ("cor", "1.6 ", "nan ", "line 12: 'nan' is not a number"),
    ("cor", "RANGES", "QUADOBJ", "line 20: the section 'QUADOBJ'"),
    ("cor", "REORDER   LATE      1.0", "REORDER LATE", "line 13: expected"),
    ("sto", "    RHS       LATE      9.0", " M 'MARKER' 'INTORG'", "line 10: unknown column"),
    ("tim", "    RUSH ", " M 'MARKER' 'INTORG'\n RUSH ", "line 5: unknown column"),
    ("tim", "REORDER   EARLY", "ORDERS EARLY", "line 4: unknown column"),
]


@pytest.mark.parametrize("kind, old, new, message", FAULTS)
def test_a_fault_is_given_with_its_file_and_line(kind, old, new, message, tmp_path):
    with pytest.raises(ValueError, match=f"depot.{kind}, {message}"):
        jaxph.read_smps(write(tmp_path, **{kind: CLEAN[kind].replace(old, new)}))


def test_probabilities_that_nearly_sum_to_one(tmp_path):
    with pytest.warns(UserWarning, match="sum to 0.98"):
        problem = jaxph.read_smps(write(tmp_path, sto=CLEAN["sto"].replace("0.6", "0.58")))
    assert problem.probabilities[:3].sum() == pytest.approx(0.4 / 0.98)
    assert jaxph.read_smps(
        write(tmp_path, sto=CLEAN["sto"].replace("0.6", "0.60001"))
    ).probabilities.sum() == pytest.approx(1)


def test_sampling_is_seeded_and_conditional(tmp_path):
    write(
        tmp_path,
        sto="STOCH\nINDEP UNIFORM\n RHS EARLY 2 SOON 4\nINDEP NORMAL ADD\n RHS LATE 1 LAST 4\nENDATA",
    )
    with pytest.raises(ValueError, match=r"line 3: .*sample"):
        jaxph.read_smps(tmp_path)
    problem = jaxph.read_smps(tmp_path, sample=10_001, seed=1)
    (early, late), middle = np.asarray(problem.scenarios["at_least rhs"]).T, problem.tree.nodes[:, 1]
    assert (
        len(late) == 10_001
        and len(set(middle)) == len(set(early)) == len(set(zip(middle, early, strict=True))) == 100
    )
    assert 2 <= early.min() < 2.3 and 3.7 < early.max() <= 4
    np.testing.assert_allclose([late.mean(), late.var()], [8, 4], rtol=0.04)
    assert signature(problem) == signature(jaxph.read_smps(tmp_path, sample=10_001, seed=1))
    assert signature(problem) != signature(jaxph.read_smps(tmp_path, sample=10_001, seed=2))


def test_a_sample_of_scenarios_keeps_to_the_tree(tmp_path):
    problem = jaxph.read_smps(write(tmp_path, sto=STOCH["scenarios"][0]), sample=90_000)
    demands, counts = np.unique(problem.scenarios["at_least rhs"], axis=0, return_counts=True)
    assert demands[:, -2:].tolist() == [[4, 5], [4, 11], [1, 5]]
    np.testing.assert_allclose(counts / 90_000, [0.3, 0.2, 0.5], atol=0.07)
    assert len(set(problem.tree.nodes[:, 1])) == 2


def test_too_many_scenarios_are_refused_at_once(tmp_path):
    entries = [
        f"{column} {row}" for column in ("ORDER", "REORDER", "RUSH") for row in ("EARLY", "LATE", "WASTE")
    ]
    lines = "".join(f" {entry} {k} 0.01\n" for entry in entries for k in range(100))
    with pytest.raises(ValueError, match=r"about 1e18 scenarios.*10,000,000.*sample"):
        jaxph.read_smps(write(tmp_path, sto=f"STOCH\nINDEP DISCRETE\n{lines}ENDATA"))


def test_mutated_files_give_a_problem_or_a_clear_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    words = [
        *" ".join(CLEAN.values()).split(),
        "",
        "-1",
        "1e999",
        "0",
        "'MARKER'",
        "\x00",
        "SC",
        "FX",
        "MI",
        "ADD",
        "NORMAL",
        "\n",
    ]
    for _ in range(1500):
        kind = rng.choice(list(CLEAN))
        original = STOCH[rng.choice(list(STOCH))][0] if kind == "sto" else CLEAN[kind]
        parts = re.split(r"(\s+)", original) if rng.random() < 0.7 else original.splitlines(keepends=True)
        for _ in range(rng.integers(1, 4)):
            parts[rng.integers(len(parts))] = rng.choice([rng.choice(words), rng.choice(parts), ""])
        write(tmp_path, **{kind: "".join(parts)[: rng.integers(8 * len(original))]})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                outcomes.add(type(jaxph.read_smps(tmp_path, sample=rng.choice([None, 5]))))
            except ValueError as error:
                assert re.search(r"depot\.(cor|tim|sto)", str(error)), error
                outcomes.add(ValueError)
    assert outcomes == {jaxph.Problem, ValueError}


@pytest.mark.parametrize(
    "measure",
    [
        risk.Nested(0.5 * risk.WorstCase() + 0.5 * risk.MeanSemideviation(0.5)),
        risk.Spectral.power(2, levels=3),
    ],
)
def test_written_models_have_the_same_optimum(measure, tmp_path):
    limit = (risk.CVaR(0.5), lambda x, xi, ops: ops.sum(x["rush"]), 3.0)
    case = problems.inventory(risk=measure, limits={"rush limit": limit})
    case.variables["order"] = Variable(2, domain=sets.Simplex(6.5))
    expected, problem = case.reference().value, case.problem()
    assert by_highs(problem, tmp_path) == pytest.approx(expected)
    assert by_highs(
        problem.replace(cost=lambda x, xi: -problem.cost(x, xi), maximize=True), tmp_path
    ) == pytest.approx(-expected)


def test_only_linear_problems_are_written(tmp_path):
    for case in (problems.tracking(), problems.portfolio(risk=risk.Entropic(1))):
        with pytest.raises(ValueError, match="must be linear"):
            jaxph.write_mps(case.problem(), tmp_path / "no.mps")
    assert not list(tmp_path.iterdir())


QUICK = {"pltexpA2_6": "opt_expected", "KandW3R": "opt_cvar90", "prod_mixR": "opt_mix"}
REFUSED = {"hv21_icc": "line 2.*ICC", "storm": "sample"}


def solve_public(folder, entry, objective):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rescaled")
        problem = jaxph.read_smps(folder, relax_integers=True).replace(risk=OBJECTIVES[objective])
    assert problem.num_scenarios == entry["scenarios"]
    solution = jaxph.solve(problem, tol=1e-5)
    assert solution.converged
    assert float(solution.value) == pytest.approx(entry[objective], rel=1e-4)
    assert solution.bound <= entry[objective] + 1e-7 * abs(entry[objective])


@pytest.mark.public_where(holds=lambda name, _: name in QUICK)
def test_a_few_public_problems(public):
    solve_public(*public, QUICK[public[0].name])


@pytest.mark.slow
@pytest.mark.public_where(holds=lambda name, entry: entry["opt_mix"] and QUICK.get(name) != "opt_mix")
def test_public_problems(public):
    solve_public(*public, "opt_mix")


@pytest.mark.public_where(holds=lambda name, _: name in REFUSED)
def test_public_problems_that_are_refused(public):
    with pytest.raises(ValueError, match=REFUSED[public[0].name]):
        jaxph.read_smps(public[0])


@pytest.mark.parametrize(
    "names, given",
    [
        (["a-1000.cor", "a-1000.tim", "a-100.sto"], "a-1000.cor"),
        (["a-1000.cor", "a-1000.tim", "a-100.cor", "a-100.tim", "a-100.sto"], "a-1000"),
        (["a-100.cor", "a-100.tim", "a-1000.sto"], "a-1000.sto"),
        (["a.cor", "a.tim", "ab.cor", "ab.sto"], "a.cor"),
    ],
)
def test_another_problems_file_is_not_taken(names, given, tmp_path):
    for name in names:
        (tmp_path / name).write_text(CLEAN[name[-3:]])
    with pytest.raises(ValueError, match=r"file was found.*name all three"):
        jaxph.read_smps(tmp_path / given)


def test_a_family_shares_its_core(tmp_path):
    for name in ("a2.cor", "a2.tim", "a2_6.sto", "a2_16.sto"):
        (tmp_path / name).write_text(CLEAN[name[-3:]])
    assert jaxph.read_smps(tmp_path / "a2_6.sto").num_scenarios == jaxph.read_smps(DEPOT).num_scenarios


def test_names_that_are_keywords_of_the_format(tmp_path):
    names = [
        "name",
        "NAME",
        "objsense",
        "RHS",
        "BOUND",
        "Bounds",
        "max",
        "ENDATA",
        "objective",
        "maximum",
        "UP",
    ]
    prices = dict(zip(names, range(1, 99), strict=False))
    problem = jaxph.Problem(
        cost=lambda x, xi: sum(price * x[name] for name, price in prices.items()),
        variables={name: Variable(domain=sets.Box(-1, 50)) for name in names},
        risk_constraints={
            name: jaxph.RiskConstraint(risk.Expectation(), lambda x, xi, name=name: xi - x[name], 1)
            for name in names
        },
        scenarios=[2.0, 4.0],
    )
    jaxph.write_mps(problem, tmp_path / "keywords.mps")
    assert read_with_highs(tmp_path / "keywords.mps") == pytest.approx(2 * sum(prices.values()))


def test_a_guess_from_contents_never_outranks_an_extension(tmp_path):
    for source, target in (("cor", "plan.cor"), ("tim", "plan.tim"), ("sto", "plan-2.sto")):
        (tmp_path / target).write_bytes((DEPOT / f"depot.{source}").read_bytes())
    (tmp_path / "plan-2.soln").write_text("Solver log\nTIME OF RUN\n12 s\n")
    expected = by_highs(jaxph.read_smps(DEPOT), tmp_path / "..")
    for path in (tmp_path / "plan-2.sto", tmp_path):
        assert by_highs(jaxph.read_smps(path), tmp_path / "..") == pytest.approx(expected)
