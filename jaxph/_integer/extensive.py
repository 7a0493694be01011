"""The extensive form, by HiGHS's own branch and cut. It runs in a thread, so that it can be watched."""

from __future__ import annotations

import functools
import queue
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxph._integer import highs
from jaxph._integer.highs import UndecidedError
from jaxph._integer.program import Point, Program, Stated
from jaxph._integer.record import Incumbent, Record
from jaxph._statement.status import Cause

_TOLERANCES = (1e-6, 1e-9)  # on whole numbers. A big-M row may make the first too loose.
_VALUE, _MOST_GROWTH = 1e3, 1e6  # for the second run, the objective is scaled up towards this value
_FALL = 1e-7  # along a ray, as a share of the costs that it meets
_LOOK = 0.2  # seconds


def search(
    stated: Stated, record: Record, start: np.ndarray, is_solved: Callable[[], bool]
) -> Generator[None, None, Cause]:
    """`start` has a value or NaN for each integer column. `is_solved` judges the record."""
    program = stated.program
    if (ray := _falling_ray(program)) is not None:
        # With rational data, an integer program that has a point is unbounded if its relaxation is.
        costless, found = (
            stated._replace(program=_without_costs(program)),
            Record(record.tol, record.most_nodes),
        )
        found.stopping = record.stopping
        yield from _run(costless, found, start, _TOLERANCES[-1])
        record.best, record.ray = found.best, ray * stated.columns
        return Cause.INFEASIBLE if record.best is None else Cause.UNBOUNDED
    earlier = record.bound
    for tolerance in _TOLERANCES:
        if (yield from _run(stated, record, start, tolerance)) == highs.INFEASIBLE:
            if tolerance == _TOLERANCES[0] and record.best is not None:
                raise UndecidedError
            record.best = None
            return Cause.INFEASIBLE
        if is_solved() or tolerance == _TOLERANCES[-1]:
            break
        start = start if record.best is None else record.best.integers
        growth = float(np.clip(_VALUE * stated.unit / abs(np.float64(record.value)), 1, _MOST_GROWTH))
        program = program._replace(cost=growth * program.cost, constant=growth * program.constant)
        stated, record.best, record.bound = (
            stated._replace(program=program, unit=stated.unit / growth),
            None,
            earlier,
        )
    return Cause.SOLVED


def _without_costs(program: Program) -> Program:
    return program._replace(cost=0 * program.cost, constant=0.0)


def has_fractional_point(stated: Stated) -> bool:
    return highs.solved(highs.load(_without_costs(stated.relaxed()))) == highs.OPTIMAL


def _falling_ray(program: Program) -> np.ndarray | None:
    """A direction that keeps to all rows and bounds, along which the objective falls."""
    if np.isfinite(np.where(program.cost > 0, program.lower, program.upper)[program.cost != 0]).all():
        return None
    low, high = (np.where(np.isinf(side), side, 0.0) for side in (program.row_lower, program.row_upper))
    lower, upper = (np.sign(end) * np.isinf(end) for end in (program.lower, program.upper))
    cone = highs.load(Program(program.cost, program.matrix, low, high, lower, upper, 0 * program.integer))
    if highs.solved(cone) != highs.OPTIMAL:
        raise UndecidedError
    ray = np.array(cone.getSolution().col_value)
    return ray if program.cost @ ray < -_FALL * np.maximum(abs(program.cost) @ abs(ray), 1) else None


def with_integers_fixed(stated: Stated, integers: np.ndarray) -> Point | None:
    """The best point with these integers; `None` if there is none."""
    linear = highs.load(stated.program.fixed(stated.program.integer, integers))
    if highs.solved(linear) != highs.OPTIMAL:
        return None
    solution = linear.getSolution()
    return Point(stated, np.array(solution.col_value), np.array(solution.row_dual))


def _incumbent(stated: Stated, columns: np.ndarray, values: np.ndarray) -> Incumbent:
    program, z = stated.program, 0 * stated.columns
    z[columns] = np.where(program.integer[columns], np.round(values), values)
    value = stated.unit * (program.cost @ z + program.constant)

    @functools.cache
    def point() -> Point:
        return with_integers_fixed(stated, z[program.integer]) or Point(stated, z, 0 * stated.rows)

    return Incumbent(value, abs(value), z[program.integer], point)


def _run(stated: Stated, record: Record, start: np.ndarray, tolerance: float) -> Generator[None, None, str]:
    """Yields at each better policy, and now and then between. Gives HiGHS's status."""
    options = {
        "mip_rel_gap": record.tol,
        "mip_abs_gap": 0.0,
        "mip_max_nodes": max(record.most_nodes - record.nodes, 1),
    }
    options |= {"mip_feasibility_tolerance": tolerance, "small_matrix_value": tolerance / 1000}
    # Without the empty row and the columns that only mark a price, this is the program of `write_mps`.
    whole, nodes = stated.program, record.nodes
    kept = np.flatnonzero(whole.integer | (whole.lower != 0) | (whole.upper != 0))
    solver = highs.load(program := whole.part(np.arange(1, len(stated.rows)), kept), **options)
    if (given := np.isfinite(start)).any():
        solver.setSolution(int(given.sum()), np.flatnonzero(program.integer)[given], start[given])
    news: queue.Queue[np.ndarray | None] = queue.Queue()
    latest: list[Any] = [-np.inf, 0]

    def stops(state: Any) -> bool:
        latest[:] = state.mip_dual_bound, state.mip_node_count
        return record.stopping.is_set()

    def note(bound: float, count: int) -> None:
        record.nodes = nodes + max(count, 0)
        if bound < np.inf:  # HiGHS prunes what could gain less than its tolerance
            record.prove(stated.unit * (bound - tolerance))

    highs.watch(solver, stops, lambda state: news.put(np.array(state.mip_solution)))
    thread = ThreadPoolExecutor(1)
    thread.submit(solver.run).add_done_callback(lambda _: news.put(None))
    thread.shutdown(wait=False)
    while True:
        try:
            if (z := news.get(timeout=_LOOK)) is None:
                break
            record.offer(_incumbent(stated, kept, z))
        except queue.Empty:
            pass
        note(*latest)
        yield
    status, info = solver.getModelStatus().name, solver.getInfo()
    if (solution := solver.getSolution()).value_valid and status != highs.INFEASIBLE:
        record.best = None if status == highs.OPTIMAL else record.best  # even an equal one from elsewhere
        record.offer(_incumbent(stated, kept, np.array(solution.col_value)))
    note(info.mip_dual_bound, info.mip_node_count)
    if status in (highs.INFEASIBLE, "kUnboundedOrInfeasible"):  # no ray was found, or there are no costs
        return highs.INFEASIBLE
    if status != highs.OPTIMAL:
        raise UndecidedError
    return status
