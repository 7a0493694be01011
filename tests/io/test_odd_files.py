"""Files that are odd but legal. HiGHS reads the same file, or the optimum has a closed form."""

import json
import warnings

import highspy
import numpy as np
import pytest
from test_smps import CLEAN, DEPOT, by_highs, write

import jaxph

PLAIN = (
    "NAME t\nROWS\n N obj\n G a\n L b\nCOLUMNS\n x obj 1 a 1\n x b 1\n y obj 2 a 1\n"
    "RHS\n RHS a 2 b 1.5\nBOUNDS\n UP BND x 4\nENDATA\n"
)
LP = "min\n obj: x + 2 y\nst\n a: x + y >= 2\nbounds\n x <= 1\nend\n"
BOUNDS = ["UP BND z 3", "LO BND z -1", "FX BND z 2", "FR BND z", "MI BND z 0", "PL BND z", "FR BND 7"]
BOUNDS += ["BV BND z", "LI BND z 2", "LO BND z 1\n UP BND w 2\n UP BND z 3", "UP BND a 1"]
ODD = {line: ("mps", PLAIN.replace("ENDATA", f" {line}\nENDATA")) for line in BOUNDS}
ODD |= {
    f"again: {line}": ("mps", PLAIN.replace("ENDATA", f" {line}\nENDATA"))
    for line in ("FX BND x 1", "FR BND x", "LO BND y 1\n FX BND y 2")
}
ODD |= {
    "again: after a zero": ("mps", PLAIN.replace("x b 1", "x b 0 b 2")),
    "no objective": ("mps", PLAIN.replace(" N obj\n", "").replace("obj 1", "").replace("obj 2", "")),
    "the sense above the title": ("mps", "OBJSENSE\n MAX\n" + PLAIN.replace("ENDATA", " UP BND y 3\nENDATA")),
    "empty sections": ("mps", PLAIN.replace("ENDATA", "RANGES\nSOS\nQUADOBJ\nENDATA")),
    "only bounds": ("mps", "NAME\nROWS\n N obj\nCOLUMNS\nRHS\nBOUNDS\n UP BND x 1\nENDATA\n"),
    "lp: bounds": ("lp", LP.replace("end", " z <= 3\n w free\nend")),
    "lp: binary": ("lp", LP.replace("end", "binary\n z\nend")),
}


def loaded(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("solve_relaxation", True)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    lp = highs.getLp()
    highs.run()
    return lp.col_names_, [*lp.col_cost_, *lp.col_lower_, *lp.col_upper_, highs.getObjectiveValue()]


def write_nonants(folder, name, probability, nodes):
    listed = {node: {"condProb": chance, "nonAnts": names} for node, (chance, names) in nodes.items()}
    content = {"scenarioData": {"scenProb": probability}, "treeData": {"nodes": listed}}
    (folder / f"{name}_nonants.json").write_text(json.dumps(content))


@pytest.mark.parametrize("name", ODD)
def test_a_file_is_read_as_highs_reads_it(name, tmp_path):
    extension, text = ODD[name]
    (tmp_path / f"one.{extension}").write_text(text)
    write_nonants(tmp_path, "one", 1.0, {"ROOT": (1.0, ["x"])})
    with warnings.catch_warnings():
        if name.startswith("again"):
            warnings.filterwarnings("ignore", ".*another bound before")
        problem = jaxph.read_scenarios(tmp_path, relax_integers=True)
    jaxph.write_mps(problem, tmp_path / "ours.mps")
    (names, numbers), expected = loaded(tmp_path / "ours.mps"), loaded(tmp_path / f"one.{extension}")
    assert names == expected[0] and numbers == pytest.approx(expected[1])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("BND       REORDER", "BND", "line 23: unknown column 'BND'"),
        (" UP BND", " SC BND", "line 23: .*semi-continuous"),
        ("ROWS", "OBJNAME PROFIT\nROWS", ".*OBJNAME gives 'PROFIT'"),
        ("ENDATA", "SOS\n S1 SOS s 1\nENDATA", "line 24: the section 'SOS'"),
    ],
)
def test_what_stays_refused(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=f"depot.cor, {message}"):
        jaxph.read_smps(write(tmp_path, cor=CLEAN["cor"].replace(old, new)))


EXPLICIT = (
    "TIME\nPERIODS EXPLICIT\n NOW\n SOON\n LAST\nROWS\n SPACE NOW\n EARLY SOON\n LATE LAST\n WASTE LAST\n"
    "COLUMNS\n ORDER NOW\n REORDER SOON\n RUSH LAST\n SPOILED LAST\nENDATA"
)
SPARE = CLEAN["cor"].replace("ENDATA", " UP BND SPARE 3\nENDATA")


@pytest.mark.parametrize(
    "time, stage", [(CLEAN["tim"], 2), (EXPLICIT, 2), (EXPLICIT.replace("ENDATA", " SPARE NOW\nENDATA"), 0)]
)
def test_the_stage_of_a_column_that_is_only_bounded(time, stage, tmp_path):
    with pytest.warns(UserWarning, match="line 24: column 'SPARE' is only under BOUNDS"):
        problem = jaxph.read_smps(write(tmp_path, cor=SPARE, tim=time))
    assert problem._labels.entries[f"stage{stage}"][-1] == "SPARE"
    assert by_highs(problem, tmp_path) == pytest.approx(by_highs(jaxph.read_smps(DEPOT), tmp_path))


def test_the_stoch_file_may_give_such_a_column_a_cost(tmp_path):
    stoch = CLEAN["sto"].replace("BLOCKS", " SPARE COST -2 LAST 0.5\n SPARE COST 1 LAST 0.5\nBLOCKS")
    found = by_highs(jaxph.read_smps(write(tmp_path, cor=SPARE, sto=stoch)), tmp_path)
    assert found == pytest.approx(by_highs(jaxph.read_smps(DEPOT), tmp_path) - 0.5 * 2 * 3)


ROOT, NODE = {"ROOT": (1.0, ["now"])}, {"ROOT_0": (0.5, ["soon"])}
DEEPER = {"ROOT_0_0": (0.5, ["late"])}
#: Each scenario's probability, nodes and demand; the nodes by stage; and the optimum.
PATHS = {
    "1, 2, 2": ([(0.5, ROOT, 2), (0.25, ROOT | NODE, 4), (0.25, ROOT | NODE, 8)], [1, 2, 3], 1 + 4),
    "2, 1, 2, 1": (
        [(0.25, ROOT | NODE, 4), (0.25, ROOT, 2), (0.25, ROOT | NODE, 8), (0.25, ROOT, 6)],
        [1, 3, 4],
        2 + 4,
    ),
    "1, 2, 3, 3": (
        [(0.5, ROOT, 2), (0.25, ROOT | NODE, 4), *((0.125, ROOT | NODE | DEEPER, d) for d in (6, 8))],
        [1, 2, 3, 4],
        1 + 4,
    ),
}


@pytest.mark.parametrize("name", PATHS)
def test_a_path_that_ends_early_does_not_branch_again(name, tmp_path):
    """Only `soon` is worth buying, and a node buys its largest demand."""
    scenarios, counts, optimum = PATHS[name]
    for k, (probability, nodes, demand) in enumerate(scenarios):
        model = f"min\n 9 now + 9 late + soon + 9 rush\nst\n c: now + soon + late + rush >= {demand}\nend"
        (tmp_path / f"s{k}.lp").write_text(model)
        write_nonants(tmp_path, f"s{k}", probability, nodes)
    problem = jaxph.read_scenarios(tmp_path)
    assert [len(set(nodes)) for nodes in problem.tree.nodes.T] == counts
    assert sum(variable.shape[0] for variable in problem.variables.values()) == 4
    solution = jaxph.solve(problem)
    assert solution.value == pytest.approx(optimum, rel=1e-5)
    bought = [demand if nodes == ROOT else 8 for _, nodes, demand in scenarios]
    np.testing.assert_allclose(solution.x["stage1"][:, 0], bought, atol=1e-4)
