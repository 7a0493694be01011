"""The command line on problems with integer variables."""

import json
import subprocess
import sys

import pytest
from test_integer_files import CORE, CORES, MARKERS, smps
from test_smps import by_highs

import jaxph
from jaxph import examples
from jaxph._cli import main


@pytest.fixture
def path(tmp_path):
    return str(smps(tmp_path, CORES["UI BND n 5"]))


def test_a_file_is_solved_or_relaxed(path, capsys):
    assert main(["solve", path, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["method"], found["value"]) == ("branch_and_cut", pytest.approx(-9.25))
    assert main(["solve", path, "--json", "--relax-integers", "--method", "interior"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(-11.25, rel=1e-5)


@pytest.mark.parametrize("option", ["--method interior", "--method hedging", "--bundle-size 1"])
def test_the_continuous_methods_are_refused(option, path, capsys):
    assert main(["solve", path, *option.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"jaxph: error: {option.split()[0]}") and "--relax-integers" in line


def test_a_missing_extra_is_named(path):
    code = "import sys; sys.modules['highspy'] = None; from jaxph._cli import main; sys.exit(main())"
    result = subprocess.run([sys.executable, "-c", code, "solve", path], capture_output=True, text=True)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    assert line.startswith("jaxph: error:") and "[mip] extra" in line


@pytest.mark.parametrize("sense", [[], ["--maximize"]])
def test_no_policy(sense, tmp_path, capsys):
    path = smps(tmp_path, CORE.format(*MARKERS, " LO BND n 0.2\n UP BND n 0.8\n"))
    assert main(["solve", str(path), *sense]) == 1
    text = capsys.readouterr().out
    assert "infeasible" in text and "no policy found" in text and "nan" not in text
    assert main(["solve", str(path), "--json", *sense]) == 1
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (found["status"], found["value"], found["first_stage"]) == ("infeasible", None, {"x": None})


def test_small_facilities(tmp_path):
    """The optimum is from cvxpy with HiGHS."""
    problem = examples.facilities(6, 7, 8, seed=3)
    expected = pytest.approx(3763.640235, rel=1e-5)
    assert jaxph.solve(problem).value == expected and by_highs(problem, tmp_path) == expected
    with pytest.raises(ValueError, match="sites must be"):
        examples.facilities(sites=0)


@pytest.mark.slow
def test_the_example_is_sampled(tmp_path, capsys):
    assert main(["example", "facilities", "--sample", "2", "--seed", "1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["scenarios"] == 2 and set(found["first_stage"].values()) == {0, 1}
    assert found["value"] == pytest.approx(by_highs(examples.facilities(2, seed=1), tmp_path), rel=1e-4)
