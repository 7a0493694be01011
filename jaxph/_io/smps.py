"""`read_smps`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from jaxph._base.struct import as_count
from jaxph._io.core import Core
from jaxph._io.linear import Builder
from jaxph._io.locate import locate
from jaxph._io.outcomes import draw, list_all
from jaxph._io.periods import Periods
from jaxph._io.stoch import read_sources
from jaxph._statement.problem import Problem


def read_smps(
    path: Any, *, sample: int | None = None, seed: int = 0, relax_integers: bool = False
) -> Problem:
    """Read a stochastic linear or mixed-integer program.

    The variables are "stage0", "stage1", ..., each with that period's columns in file order, and
    the constraints are "equal", "at_least" and "at_most".

    Args:
        path: A folder, one of the three files, their common stem, or `(core, time, stoch)`.
        sample: Draw this many scenarios. Without it, all are listed.
        seed: For the sample.
        relax_integers: Treat integer columns as continuous, within the same bounds.

    Examples:
        >>> import jaxph
        >>> sorted(jaxph.read_smps("tests/data/depot").variables)  # in a clone of the repository
        ['stage0', 'stage1', 'stage2']
    """
    count = None if sample is None else as_count(sample, "sample")
    seed = as_count(seed, "seed", 0)
    cores, time_path, stoch_path = locate(path)
    core, periods = _fitting(cores, time_path)
    if relax_integers:
        core.integers.clear()
    sources = read_sources(stoch_path, core, periods, relax_integers)
    stages = max(len(periods.stages), 2)
    scenarios = list_all(sources, core, stages) if count is None else draw(sources, core, stages, count, seed)
    idle = sorted(core.only_bounded.keys() - {e.column for e in scenarios.values if e.kind == "entry"})
    if idle:
        core.only_bounded[idle[0]].warn(
            f"column {list(core.columns)[idle[0]]!r}{f' (and {len(idle) - 1} more)' * (len(idle) > 1)} is "
            "only under BOUNDS, so it has no cost and is in no row. Check its spelling"
        )
    return Builder(core, periods.of_column, scenarios).problem()


def _fitting(cores: list[Path], time: Path) -> tuple[Core, Periods]:
    """The first core that has the time file's names. An extensive form beside it has others."""
    core = Core(cores[0])
    try:
        return core, Periods(time, core)
    except ValueError:
        if len(cores) == 1:
            raise
    return _fitting(cores[1:], time)
