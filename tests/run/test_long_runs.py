"""Watching, stopping, saving and resuming a solve."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import chex
import numpy as np
import pandas as pd
import pytest
from reference import assert_optimal

import jaxph
from jaxph import Status, examples, risk

FARMER = examples.farmer().replace(risk=risk.Expectation() + 2 * risk.CVaR(0.8))
OPTIMUM = -220700


def test_the_bar_the_history_and_the_callback(capsys, compilations):
    plain, seen = jaxph.solve(FARMER), []
    before = len(compilations)
    watched = jaxph.solve(FARMER, progress=True, history=True, callback=seen.append)
    assert len(compilations) == before
    assert (watched.value, plain.history) == (plain.value, None)
    assert watched.history["iteration"].tolist() == [progress.iteration for progress in seen]
    assert seen[-1].iteration == watched.iterations and seen[-1].gap <= 1e-6 < seen[0].gap
    shown = capsys.readouterr().err
    assert all(word in shown for word in ("iteration", "value=", "gap=", "primal=", "dual="))


def press_ctrl_c(progress):
    signal.default_int_handler(signal.SIGINT, None)


@pytest.mark.parametrize(
    "options, status",
    [
        ({"time_limit": 0}, Status.TIME_LIMIT),
        ({"callback": press_ctrl_c}, Status.INTERRUPTED),
        ({"callback": lambda _: True}, Status.INTERRUPTED),
    ],
)
def test_stopping_early_gives_the_best_so_far(options, status):
    with pytest.warns(jaxph.SolveWarning, match=status.name):
        early = jaxph.solve(FARMER, **options)
    assert early.status == status and early.iterations > 0
    assert float(early.value) == pytest.approx(float(FARMER.risk(early.costs)))
    assert_optimal(jaxph.solve(FARMER, warm_start=early), OPTIMUM)


def test_a_saved_solution_comes_back_whole(tmp_path):
    days = pd.date_range("2020-01-01", periods=3, tz="Europe/Oslo", name="day")
    solution = jaxph.solve(
        FARMER.replace(scenarios=pd.DataFrame(np.asarray(FARMER.scenarios), index=days)), history=True
    )
    jaxph.save(tmp_path / "plan", solution)
    loaded = jaxph.load(tmp_path / "plan")
    chex.assert_trees_all_equal(loaded, solution)
    pd.testing.assert_frame_equal(loaded.to_frame(), solution.to_frame(), check_freq=False)
    assert jaxph.solve(FARMER, warm_start=loaded).iterations < solution.iterations / 3
    assert [path.name for path in tmp_path.iterdir()] == ["plan"]


def test_a_file_of_format_version_1_opens():
    loaded = jaxph.load(Path(__file__).parents[1] / "data" / "solution-v1.npz")
    assert_optimal(loaded, OPTIMUM)
    assert loaded.policy(0)[0]["acres"] == pytest.approx([100, 100, 300], rel=1e-4)
    assert jaxph.solve(FARMER, warm_start=loaded).iterations < jaxph.solve(FARMER).iterations / 3


def test_files_that_cannot_be_used(tmp_path):
    path = tmp_path / "plan.npz"
    jaxph.save(path, jaxph.solve(FARMER))
    with pytest.raises(ValueError, match="warm_start does not fit"):
        jaxph.solve(examples.hydro(), warm_start=jaxph.load(path))
    whole, arrays = path.read_bytes(), dict(np.load(path))
    flipped = bytearray(whole)
    flipped[whole.index(arrays["nodes"].tobytes()) + 1] ^= 1
    for damaged in (b"", whole[: len(whole) // 2], bytes(flipped)):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"plan.npz is damaged"):
            jaxph.load(path)
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"version": 99})})
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        jaxph.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path, solution = tmp_path / "plan.npz", jaxph.solve(FARMER)
    jaxph.save(path, solution)
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match=r"plan\.npz"):
        jaxph.save(path, solution)
    assert jaxph.load(path).converged and list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_checkpoint(tmp_path):
    path = tmp_path / "run.npz"
    command = [sys.executable, "-m", "jaxph", "example", "portfolio", "--json", "--checkpoint", str(path)]
    with subprocess.Popen(
        [*command, "--bundle-size", "1", "--tol", "1e-12", "--checkpoint-interval", "0"]
    ) as run:
        deadline = time.monotonic() + 240
        while not path.exists() and run.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        run.kill()
    saved = jaxph.load(path)
    assert saved.status == Status.INTERRUPTED and saved.iterations > 0
    resumed = subprocess.run(command, capture_output=True, text=True)
    assert "going on from" in resumed.stderr
    found = json.loads(resumed.stdout)
    assert found["status"] == "optimal" and saved.bound <= found["value"] <= saved.value
    assert jaxph.load(path).converged
