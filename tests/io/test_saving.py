"""Writing a file loses nothing: not the solution, its labels, or what the path was."""

import datetime
import io
import os
import stat
import zoneinfo
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import jaxph

SOLUTION = jaxph.load(Path(__file__).parents[1] / "data" / "solution-v1.npz")


def test_the_mode_is_kept_and_a_link_is_followed(tmp_path):
    target, link = tmp_path / ("long" * 62), tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    jaxph.save(link, SOLUTION)
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o600
    assert jaxph.load(target).value == SOLUTION.value and len(list(tmp_path.iterdir())) == 2


def test_a_pipe_is_written_to_and_stays(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(pipe.read_bytes)
        jaxph.save(pipe, SOLUTION)
        assert "header" in np.load(io.BytesIO(reading.result(10)))
    assert pipe.is_fifo()


@pytest.mark.parametrize("place", [".", "missing/file", "file/below", "new/", "x" * 300])
def test_a_checkpoint_that_cannot_be_written_is_refused_at_once(place, tmp_path, compilations):
    (tmp_path / "file").touch()
    problem, before = jaxph.examples.hydro((2, 7)), len(compilations)
    with pytest.raises(ValueError, match="checkpoint must be"):
        jaxph.solve(problem, checkpoint=f"{tmp_path}/{place}")
    assert len(compilations) == before and os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize(
    "zone",
    [
        tz.gettz("America/New_York"),
        tz.tzutc(),
        tz.tzoffset("IST", 19800),
        tz.tzoffset(None, -3600),
        tz.tzlocal(),
        zoneinfo.ZoneInfo("Europe/Oslo"),
        datetime.timezone(datetime.timedelta(hours=10), "EST"),
    ],
    ids=repr,
)
def test_dates_come_back_in_their_time_zone(zone, tmp_path):
    index, context = (
        pd.date_range("2021-01-01", periods=len(SOLUTION.costs), freq="90D", tz=zone),
        SOLUTION._context,
    )
    labelled = SOLUTION._with(_context=context._replace(labels=replace(context.labels, scenarios=index)))
    jaxph.save(tmp_path / "dated", labelled)
    found = jaxph.load(tmp_path / "dated").to_frame().index
    assert [day.isoformat() for day in found] == [day.isoformat() for day in index]
