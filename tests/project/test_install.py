"""jaxph works when installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def run(*command, cwd):
    outside = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "XLA_FLAGS")}
    return subprocess.run(command, cwd=cwd, env=outside, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_farmer_runs_in_a_fresh_environment(source, tmp_path):
    copy, scripts = tmp_path / "source", tmp_path / "env" / "bin"
    shutil.copytree(ROOT / "jaxph", copy / "jaxph", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    if source == "wheel":
        run(scripts / "pip", "wheel", "--no-deps", copy, cwd=tmp_path)
        (package,) = tmp_path.glob("jaxph-*.whl")
    else:
        for action in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m copy"):
            run("git", *action.split(), cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(scripts / "pip", "install", "--no-compile", package, cwd=tmp_path)

    found = json.loads(run(scripts / "jaxph", "example", "farmer", "--json", cwd=tmp_path))
    assert found["value"] == pytest.approx(-108390, rel=1e-5)
    assert list(tmp_path.glob("env/lib/*/site-packages/jaxph/py.typed"))
