"""The extensive form, by HiGHS's own branch and cut. It runs in a thread, so that it can be watched."""

from __future__ import annotations

import contextlib
import functools
import queue
import time
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from jaxph._integer import highs
from jaxph._integer.highs import UndecidedError
from jaxph._integer.program import Point, Program, Scaled
from jaxph._integer.record import Incumbent, Record
from jaxph._statement.status import Cause

_TOLERANCES = (1e-6, 1e-10)  # on whole numbers. A big-M row may make the first too loose.
# Beside a huge coefficient, these were seen to make the second run cut off the optimum.
_RISKY = ("allow_restart", "heuristic_run_rins", "heuristic_run_rens", "heuristic_run_root_reduced_cost")
_VALUE, _MOST_GROWTH = 1e3, 1e6  # for the second run, the objective is scaled up towards this value
_GRACE = 1.0  # seconds past the deadline, at which HiGHS stops even where it calls no callback
_FALL = 1e-7  # along a ray, as a share of the costs that it meets


def search(
    scaled: Scaled, record: Record, start: np.ndarray, is_solved: Callable[[], bool]
) -> Generator[None, None, Cause]:
    """`start` has a value or NaN for each integer column. `is_solved` judges the record."""
    program = scaled.program
    if (ray := (yield from _unbounded_ray(program, record))) is not None:
        # With rational data, an integer program that has a point is unbounded if its relaxation is.
        record.best, record.ray = (yield from _any_policy(scaled, record, start)), ray * scaled.columns
        return Cause.INFEASIBLE if record.best is None else Cause.UNBOUNDED
    for tolerance in _TOLERANCES:
        if (yield from _run(scaled, record, start, tolerance)) == highs.INFEASIBLE:
            if record.best is not None:
                raise UndecidedError
            return Cause.INFEASIBLE
        start, value = start if record.best is None else record.best.integers, record.value
        if tolerance == _TOLERANCES[-1] or is_solved():
            break
        growth = float(np.clip(_VALUE * scaled.unit / abs(np.float64(value)), 1, _MOST_GROWTH))
        program = program._replace(cost=growth * program.cost, constant=growth * program.constant)
        scaled = scaled._replace(program=program, unit=scaled.unit / growth)
    return Cause.SOLVED


def _any_policy(scaled: Scaled, record: Record, start: np.ndarray) -> Generator[None, None, Incumbent | None]:
    own = Record(record.tol, record.most_nodes, record.deadline)
    own.stopping = record.stopping
    yield from _run(scaled._replace(program=_without_costs(scaled.program)), own, start, _TOLERANCES[0])
    return own.best


def _without_costs(program: Program) -> Program:
    return program._replace(cost=0 * program.cost, constant=0.0)


def has_fractional_point(scaled: Scaled, record: Record) -> Generator[None, None, bool]:
    relaxation = highs.load(_without_costs(scaled.relaxed()))
    return (yield from highs.interruptible(relaxation, record.stopping)) == highs.OPTIMAL


def _unbounded_ray(program: Program, record: Record) -> Generator[None, None, np.ndarray | None]:
    """A direction that keeps to all rows and bounds, along which the objective falls."""
    if np.isfinite(np.where(program.cost > 0, program.lower, program.upper)[program.cost != 0]).all():
        return None
    low, high = (np.where(np.isinf(side), side, 0.0) for side in (program.row_lower, program.row_upper))
    lower, upper = (np.sign(end) * np.isinf(end) for end in (program.lower, program.upper))
    cost = _VALUE * program.cost / abs(program.cost).max()  # so that an unlikely scenario's cost counts
    cone = highs.load(
        Program(cost, program.matrix, low, high, lower, upper, 0 * program.integer),
        dual_feasibility_tolerance=1e-10,
    )
    if (yield from highs.interruptible(cone, record.stopping)) != highs.OPTIMAL:
        raise UndecidedError
    ray = np.array(cone.getSolution().col_value)
    return ray if program.cost @ ray < -_FALL * (abs(program.cost) @ abs(ray) + _FALL) else None


def with_integers_fixed(scaled: Scaled, integers: np.ndarray) -> Point | None:
    """The best point with these integers; `None` if there is none."""
    linear = highs.load(scaled.program.fixed(scaled.program.integer, integers))
    if highs.solve_lp(linear) != highs.OPTIMAL:
        return None
    solution = linear.getSolution()
    return Point(scaled, np.array(solution.col_value), np.array(solution.row_dual))


def _incumbent(scaled: Scaled, columns: np.ndarray, values: np.ndarray) -> Incumbent:
    program, z = scaled.program, 0 * scaled.columns
    z[columns] = np.where(program.integer[columns], np.round(values), values)
    value = scaled.unit * (program.cost @ z + program.constant)

    @functools.cache
    def point() -> Point:
        return with_integers_fixed(scaled, z[program.integer]) or Point(scaled, z, 0 * scaled.rows)

    return Incumbent(value, abs(value), z[program.integer], point)


def _run(scaled: Scaled, record: Record, start: np.ndarray, tolerance: float) -> Generator[None, None, str]:
    """Yields at each better policy, and now and then between. Gives HiGHS's status."""
    options = {
        "mip_rel_gap": record.tol,
        "mip_abs_gap": 0.0,
        "mip_max_nodes": max(record.most_nodes - record.nodes, 1),
    }
    options |= {"mip_feasibility_tolerance": tolerance, "small_matrix_value": max(tolerance / 1000, 1e-12)}
    if tolerance == _TOLERANCES[-1]:
        options |= {f"mip_{name}": False for name in _RISKY} | {"mip_heuristic_effort": 0.0}
    options["time_limit"] = max(record.deadline - time.monotonic(), 0) + _GRACE
    # Without the empty row and the columns that only mark a price, this is the program of `write_mps`.
    whole, nodes = scaled.program, record.nodes
    kept = np.flatnonzero(whole.integer | (whole.lower != 0) | (whole.upper != 0))
    solver = highs.load(program := whole.part(np.arange(1, len(scaled.rows)), kept), **options)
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
            record.prove(scaled.unit * (bound - tolerance))

    highs.watch(solver, stops, lambda state: news.put(np.array(state.mip_solution)))
    running = highs.in_thread(solver.run)
    running.add_done_callback(lambda _: news.put(None))
    while not (running.done() and news.empty()):
        with contextlib.suppress(queue.Empty):
            for z in [news.get(timeout=highs.POLL_SECONDS), *(news.get() for _ in range(news.qsize()))]:
                if z is not None:
                    record.offer(_incumbent(scaled, kept, z))
        note(*latest)
        yield
    status, info = solver.getModelStatus().name, solver.getInfo()
    if (solution := solver.getSolution()).value_valid and status != highs.INFEASIBLE:
        record.best = None if status == highs.OPTIMAL else record.best  # even an equal one from elsewhere
        record.offer(_incumbent(scaled, kept, np.array(solution.col_value)))
    if status in (highs.OPTIMAL, "kSolutionLimit"):
        note(info.mip_dual_bound, info.mip_node_count)
    if status == highs.INFEASIBLE or (status == "kUnboundedOrInfeasible" and not program.cost.any()):
        return highs.INFEASIBLE
    if status == "kUnboundedOrInfeasible" and not (yield from _any_policy(scaled, record, start)):
        return highs.INFEASIBLE
    if status != highs.OPTIMAL:
        raise UndecidedError
    return status
