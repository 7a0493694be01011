"""Problems with integer variables, to a relative gap of 1e-4."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ours
import peers
from comparing import Row, compare, patience
from isolate import Result, measure, timed

#: The optima under the mean, as SIPLIB and Kim and Dandurand (2022) give them.
PUBLISHED = {
    "sslp_5_25-100": -127.37,
    "sslp_15_45-10": -260.5,
    "sslp_10_50-100": -354.19,
    "sslp_10_50-500": -349.136,
    "dcap233-200": 1834.57,
    "sizes": 224433.73,
}
_LARGE = ("sslp_10_50-500", "facilities 1000")


def _folder(name: str) -> Path | None:
    """From the option `--integer-smps`, which may list several folders as `PATH` does."""
    roots = filter(None, os.environ.get("JAXPH_INTEGER_SMPS", "").split(os.pathsep))
    return next((Path(root, name) for root in roots if Path(root, name).is_dir()), None)


def problem(name: str, mixed: bool) -> Any:
    import jaxph
    from jaxph import examples, risk

    found = jaxph.read_smps(_folder(name)) if name in PUBLISHED else examples.facilities(int(name.split()[1]))
    return found.replace(
        risk=0.5 * risk.Expectation() + 0.5 * risk.CVaR(0.9) if mixed else risk.Expectation()
    )


def _solve(name: str, mixed: bool, limit: float) -> Result:
    import numpy as np

    import jaxph

    stated, result = problem(name, mixed), {}
    with timed(result, "first_call"):
        solution = jaxph.solve(stated, tol=peers.TOL, time_limit=limit, history=True)
    value, history = float(solution.value), solution.history
    if name in PUBLISHED and not mixed:
        result["error"] = abs(value / PUBLISHED[name] - 1)
    found = {"status": solution.status.name.lower(), "value": value, "seconds": result["first_call"]}
    return (
        result
        | found
        | {"policy": float(history["seconds"][np.isfinite(history["value"])].min(initial=np.inf))}
    )


def _scip(name: str) -> Result:
    """Its own Benders decomposition, which it sets up from the SMPS files."""
    import pyscipopt

    model, result = pyscipopt.Model(), {}
    model.setParams({"reading/storeader/usebenders": True, "limits/gap": peers.TOL})
    with tempfile.TemporaryDirectory() as folder:
        files = [shutil.copy(next(_folder(name).glob(f"*.{kind}")), folder) for kind in ("cor", "tim", "sto")]
        (listing := Path(folder, "problem.smps")).write_text("".join(f"{Path(own).name}\n" for own in files))
        model.readProblem(str(listing))
    with timed(result):
        model.optimize()
    return result | {"value": model.getObjVal(), "status": model.getStatus().replace("gaplimit", "optimal")}


def _cases(names: list[str]) -> Iterator[tuple[str, str, bool]]:
    for name in names:
        for mixed in (False, True) if name not in PUBLISHED or _folder(name) else ():
            yield f"{name}, {'mix' if mixed else 'mean'}", name, mixed


def integers(limit: float) -> Iterator[Row]:
    """Beside HiGHS on the extensive form, and under the mean beside SCIP's Benders decomposition."""
    for title, name, mixed in _cases([own for own in (*PUBLISHED, "facilities 100") if own not in _LARGE]):
        own = measure(_solve, name, mixed, limit)
        with tempfile.TemporaryDirectory() as folder:
            measure(ours.export, problem, (name, mixed), path := f"{folder}/extensive.mps")
            others = {"HiGHS": measure(peers.highs, path, limit=patience(own, limit))}
        if name.startswith("sslp") and not mixed:
            others["SCIP"] = measure(_scip, name, limit=patience(own, limit))
        for row in compare(title, own, others):
            yield {key: cell for key, cell in row.items() if "later" not in key}


def integers_large(limit: float) -> Iterator[Row]:
    """Where the extensive form is out of reach: the time to the first policy, and to the end."""
    for title, name, mixed in _cases(list(_LARGE)):
        own = measure(_solve, name, mixed, limit)
        row = {"problem": title, "status": own["status"], "first policy s": own["policy"]}
        yield row | {"jaxph s": own["seconds"], "error": own.get("error"), "peak GB": own["peak_gb"]}
