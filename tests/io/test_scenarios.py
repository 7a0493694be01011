"""Folders that mpi-sppy 0.14 wrote from two small Pyomo models. HiGHS solved its extensive forms."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from test_smps import by_highs

import jaxph
from jaxph._cli import main

DATA = Path(__file__).parents[1] / "data"
OPTIMA = {"bakery": 131.40555555555557, "tank": 30.8}


def copy(name, folder, without=None):
    shutil.copytree(DATA / name, folder / name, ignore=without and shutil.ignore_patterns(without))
    return folder / name


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("without", ["*.lp", "*.mps"])
@pytest.mark.parametrize("name", OPTIMA)
def test_either_format(name, without, tmp_path):
    """The bakery's rows come in two orders, and one scenario has a row and a column more."""
    problem = jaxph.read_scenarios(copy(name, tmp_path, without))
    assert by_highs(problem, tmp_path) == pytest.approx(OPTIMA[name])


def test_names_that_differ_by_scenario(tmp_path):
    folder = copy("tank", tmp_path, "*.lp")
    for k in range(4):
        edit(folder / f"scen{k}.mps", "balance", f"balance{k}")
        edit(folder / f"scen{k}.mps", "buy(2)", f"last{k}")
        edit(folder / f"scen{k}_nonants.json", "level(0)", "level_0_")
    edit(folder / "scen1_nonants.json", '"buy(1)",\n          "level(1)"', '"level(1)", "buy(1)"')
    problem = jaxph.read_scenarios(folder)
    assert [own.shape for own in problem.variables.values()] == [(2,)] * 3
    assert by_highs(problem, tmp_path) == pytest.approx(OPTIMA["tank"])


@pytest.mark.slow
def test_the_command(capsys):
    assert main(["solve", str(DATA / "bakery"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["value"] == pytest.approx(OPTIMA["bakery"], rel=1e-5)
    assert list(found["first_stage"]) == ["bake(rye)", "bake(white)", "hedge"]


FAULTS = [
    ("scen1_nonants.json", None, None, "scen1_nonants.json is missing"),
    ("scen2.lp", None, None, "scen2.mps or scen2.lp is missing"),
    ("scen1_nonants.json", "buy(0)", "sell(0)", r"scen1_nonants.json: unknown variable 'sell\(0\)'"),
    ("scen1_nonants.json", '"buy(0)",', "", "scen1_nonants.json: node 'ROOT' has 1 variables"),
    ("scen1_nonants.json", "0.3", "0.35", "sum to 1.05.*scen1_nonants.json has 0.35"),
    ("scen3_nonants.json", "0.4", "0.5", "scen3_nonants.json: node 'ROOT_1' has condProb 0.5"),
    ("scen3_nonants.json", "scenProb", "chance", "scen3_nonants.json: 'scenProb' is missing"),
    ("scen3_nonants.json", "{", "[" * 100_000, "scen3_nonants.json: this is not JSON"),
    ("scen1.lp", "s.t.", "s.t.\nodd: buy(0) + 3 <= 5", "scen1.lp has the constant 3 on the left"),
    ("scen1.lp", "min", "max", "scen1.lp and scen0.lp differ"),
    ("scen1.lp", "\nend", "", "scen1.lp, line .*cut short"),
    ("scen1.lp", "\nend", "\ngeneral\n buy(0)\nend", r"scen0.lp: column 'buy\(0\)' .*integer in scen1.lp"),
    ("scen1.lp", "s.t.", "+ [ 2 buy(0) ^ 2 ] / 2\ns.t.", "scen1.lp has a quadratic objective"),
]


@pytest.mark.parametrize(("file", "old", "new", "message"), FAULTS, ids=range(len(FAULTS)))
def test_a_fault_names_its_file(file, old, new, message, tmp_path):
    folder = copy("tank", tmp_path, "*.mps")
    edit(folder / file, old, new) if old else (folder / file).unlink()
    with pytest.raises(ValueError, match=message):
        jaxph.read_scenarios(folder)


def test_only_lp_files_need_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert jaxph.read_scenarios(copy("tank", tmp_path / "mps", "*.lp")).tree.num_stages == 3
    with pytest.raises(ImportError, match=r"\[lp\] extra"):
        jaxph.read_scenarios(copy("tank", tmp_path, "*.mps"))


def test_the_lp_file_is_read_where_there_are_both(tmp_path):
    folder = copy("tank", tmp_path)
    (folder / "scen0.mps").write_text("left over from another model")
    assert by_highs(jaxph.read_scenarios(folder), tmp_path) == pytest.approx(OPTIMA["tank"])


@pytest.mark.parametrize(
    "name", ["x", "inflow(1)", "nancy", "Info", "x[0]", "x[a,b]", "x[-1][2].y", "inf[3]", "a_hex41_", "x1inf"]
)
def test_names_and_repeated_terms_in_an_lp_file(name, tmp_path):
    text = f"min\n obj: 2 {name} + y + 3 {name}\ns.t.\n {name}_row: {name} + y + {name} >= 4\n"
    (tmp_path / "one.lp").write_text(f"{text}bounds\n 1 <= {name} <= +inf\n -infinity <= y <= 1\nend\n")
    root = {"ROOT": {"serialNumber": 0, "condProb": 1.0, "nonAnts": [name]}}
    tree = {"scenarioData": {"name": "one", "scenProb": 1.0}, "treeData": {"nodes": root}}
    (tmp_path / "one_nonants.json").write_text(json.dumps(tree))
    problem = jaxph.read_scenarios(tmp_path)
    assert problem._labels.entries["stage0"] == (name,)
    assert by_highs(problem, tmp_path) == pytest.approx(5 * 1.5 + 1)
