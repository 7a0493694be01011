import json
import os
import subprocess
import sys

import numpy as np
import pytest
from test_smps import DEPOT, STOCH

from jaxph import risk
from jaxph._cli import main
from jaxph._cli.risk_syntax import parse_risk


def test_the_farmer_from_a_fresh_process():
    result = subprocess.run(
        [sys.executable, "-m", "jaxph", "example", "farmer"], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")
    fields = dict(line.split()[:2] for line in result.stdout.splitlines())
    assert fields["status"] == "optimal"
    assert float(fields["value"]) == pytest.approx(-108390, rel=1e-5)
    assert float(fields["acres[corn]"]) == pytest.approx(80, rel=1e-4)


@pytest.mark.parametrize("method", [[], pytest.param(["--bundle-size", "99999"], marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["farmer", "hydro", "portfolio"])
def test_an_example_runs_twice_with_one_home_and_one_cache(name, method, tmp_path):
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"], str(tmp_path))
    environment = os.environ | folders | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    command = [sys.executable, "-m", "jaxph", "example", name, "--json", *method]
    first, second = (json.loads(subprocess.check_output(command, env=environment)) for _ in range(2))
    assert first == second and first["status"] == "optimal"


def test_json_is_all_that_is_printed(capsys):
    assert main(["solve", str(DEPOT), "--risk", "0.5*mean+0.5*cvar(0.9)", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = (
        STOCH["indep and blocks"][1].replace(risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.9)).reference()
    )
    assert (found["status"], found["value"]) == ("optimal", pytest.approx(expected.value, rel=1e-5))
    assert found["first_stage"] == {"ORDER": pytest.approx(float(expected.x["order"]), abs=1e-3)}
    assert found["bound"] is None or found["bound"] <= expected.value + 1e-9


def test_not_solved_is_exit_status_one(capsys):
    assert (
        main(["solve", str(DEPOT), "--risk", "0.5*mean+0.5*cvar(0.9)", "--json", "--max-iterations", "2"])
        == 1
    )
    printed = capsys.readouterr()
    assert json.loads(printed.out)["status"] == "iteration_limit"
    assert printed.err.startswith("jaxph: warning:")


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["example", "nothing"],
        ["solve", "no/such/folder"],
        ["solve", str(DEPOT), "--tol", "-1"],
        ["solve", str(DEPOT), "--sample", "0"],
        ["solve", str(DEPOT), "--checkpoint", str(DEPOT / "depot.cor")],
        *(
            ["solve", str(DEPOT), "--risk", text]
            for text in (
                "cvar(95)",
                "cvar",
                "mean*mean",
                "-1*mean",
                "3",
                "",
                "mean.value",
                "print(1)",
                "9**9**9*mean",
                "regret(-t)",
                "(" * 500,
            )
        ),
    ],
)
def test_a_mistake_is_one_line_and_exit_status_two(arguments, capsys):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("jaxph: error:") and printed.err.count("\n") == 1


@pytest.mark.parametrize(
    "text, make",
    [
        ("E + 2*CVaR(.8, smoothing=0.1)", lambda: risk.Expectation() + 2 * risk.CVaR(0.8, smoothing=0.1)),
        ("(evar(0.5) + worst) / 2", lambda: 0.5 * risk.EVaR(0.5) + 0.5 * risk.WorstCase()),
        ("nested(entropic(2) + semideviation(1))", lambda: risk.Entropic(2) + risk.MeanSemideviation(1)),
        ("spectral(exponential(3), levels=4)", lambda: risk.Spectral.exponential(3, levels=4)),
        ("spectral(2*b)", lambda: risk.Spectral.power(2)),
        ("regret(4*max(t, 0))", lambda: risk.CVaR(0.75)),
    ],
)
def test_every_measure_can_be_spelled(text, make):
    costs = np.array([1.0, 5, 2, 3, -1])
    assert float(parse_risk(text)(costs)) == pytest.approx(float(make()(costs)))


def test_an_example_can_be_sampled(capsys):
    assert main(["example", "farmer", "--sample", "40", "--seed", "3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["scenarios"] == 40
    assert main(["example", "hydro", "--sample", "40"]) == 2
    assert main(["example", "portfolio", "--sample", "0"]) == 2
