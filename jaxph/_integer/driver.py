"""One solve with integers: by Benders decomposition where that applies, and else on the extensive form."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from jaxph._base.process import one_blas_thread
from jaxph._form.levels import levels_of
from jaxph._integer import extensive, highs
from jaxph._integer.benders import Benders, can_decompose
from jaxph._integer.envelope import Envelope, has_envelope
from jaxph._integer.highs import UndecidedError
from jaxph._integer.program import Scaled, scaled_program
from jaxph._integer.record import Record
from jaxph._integer.recourse import Split, split
from jaxph._integer.report import report
from jaxph._integer.tree import Tree
from jaxph._lowering.linear import by_column
from jaxph._lowering.traced import Key, TracedProblem
from jaxph._statement.progress import Progress
from jaxph._statement.solution import Fields, on_device, with_sign
from jaxph._statement.status import Cause, Status, status_of
from jaxph.risk import WorstCase


class BranchAndCut:
    """As the monitor drives it. A check follows each round of the scenarios, and each better policy."""

    def __init__(
        self,
        problem: TracedProblem,
        masks: dict[str, np.ndarray],
        start: dict[Key, Any] | None,
        record: Record,
        sign: int,
        checked: Callable[[Fields], Fields],
    ) -> None:
        """`checked` puts a solution's fields to the independent check."""
        highs.highspy()
        self._problem, self._masks, self._start, self._record = problem, masks, start, record
        self._sign, self._checked, self.cause = sign, checked, Cause.RUNNING
        is_split = levels_of(problem.tree).last == 1 and not problem.limits and has_envelope(problem.risk)
        # Under WorstCase the form has a row for each scenario's cost.
        self._scaled = scaled_program(problem._with(risk=WorstCase()), masks) if is_split else self._whole
        self._steps = self._search(is_split)
        self._accepted: Fields | None = None

    @functools.cached_property
    def _whole(self) -> Scaled:
        return scaled_program(self._problem, self._masks)

    def advance(self, checks: int) -> None:
        try:
            with one_blas_thread():
                next(self._steps)
        except StopIteration as end:
            self.cause = end.value
        except UndecidedError:
            self.cause = Cause.OPEN_GAP
        if self.cause in (Cause.RUNNING, Cause.OPEN_GAP) and self._record.nodes >= self._record.most_nodes:
            self.stop(Cause.ITERATION_LIMIT)

    def stop(self, cause: int) -> None:
        self.cause = Cause(cause)
        self._record.stopping.set()

    def progress(self, seconds: float) -> Progress:
        record = self._record
        bound = min(record.bound, record.value)
        gap = np.inf if record.best is None else (record.value - bound) / (record.best.size or 1)
        return Progress(record.nodes, seconds, self._sign * record.value, self._sign * bound, gap, 0.0, 0.0)

    def report(self) -> Fields:
        """After the independent check, with the evidence."""
        return self._accepted or self._fields(self.cause)

    def _fields(self, cause: Cause) -> Fields:
        try:
            fields = report(self._problem, self._scaled, self._record, cause)
        except UndecidedError:  # the best policy held only within HiGHS's tolerances
            (record := copy.copy(self._record)).best = None
            fields = report(
                self._problem, self._scaled, record, Cause.OPEN_GAP if cause == Cause.SOLVED else cause
            )
        fields = on_device(with_sign(fields, self._sign))
        # No multipliers can show that there is no integer point, so that is not checked.
        return fields if status_of(cause) == Status.INFEASIBLE else fields | self._checked(fields)

    def _is_solved(self) -> bool:
        """If not, the record loses a policy that does not hold, and a bound that is refuted."""
        fields, record = self._fields(Cause.SOLVED), self._record
        if (cause := int(fields["_cause"])) in (Cause.SOLVED, Cause.ZERO):
            self._accepted = fields
        elif cause == Cause.OPEN_GAP and record.best is not None and fields["violation"] <= highs.FEASIBILITY:
            record.best = record.best._replace(value=self._sign * float(fields["value"]))
        else:
            record.best, record.bound = None, -np.inf if cause == Cause.REFUTED else record.bound
        return self._accepted is not None

    def _start_of(self, scaled: Scaled) -> np.ndarray:
        start = self._start or {key: np.full((1, *shape), np.nan) for key, shape in self._problem.variables}
        return by_column(scaled.lowered, start, np.nan)

    def _search(self, is_split: bool) -> Generator[None, None, Cause]:
        cause = _data_error(self._scaled)
        if cause is None and is_split and can_decompose(parts := split(self._scaled)):
            with contextlib.suppress(UndecidedError):
                cause = yield from self._decomposed(parts)
        if cause is None:
            best, whole = self._record.best, self._whole
            start = np.round(self._start_of(whole)[whole.program.integer]) if best is None else best.integers
            cause = yield from extensive.search(whole, self._record, start, self._is_solved)
        if cause == Cause.INFEASIBLE:
            self._record.bound = -np.inf
            if (yield from extensive.has_fractional_point(self._scaled, self._record)):
                return Cause.ONLY_FRACTIONS
        return cause

    def _decomposed(self, parts: Split) -> Generator[None, None, Cause | None]:
        """`None` if the answer does not hold."""
        problem, record = self._problem, self._record
        benders = Benders(self._scaled, parts, Envelope(problem.risk, problem.probabilities), record)
        yield from (tree := Tree(benders, record)).search(
            self._start_of(self._scaled)[parts.places.first_columns]
        )
        if record.best is None:
            return Cause.INFEASIBLE if tree.least_pruned_bound == np.inf else None
        first = parts.first
        if np.any(parts.linking & ~first.integer & (first.lower < first.upper)):
            # Cuts bring continuous decisions only near their optimum, and do not give their multipliers.
            point = extensive.with_integers_fixed(self._whole, record.best.integers)
            record.best = record.best._replace(point=(lambda: point) if point else record.best.point)
        return Cause.SOLVED if self._is_solved() else None


def _data_error(scaled: Scaled) -> Cause | None:
    """What rules a search out."""
    form, program = scaled.lowered.form, scaled.program
    offsets = scaled.lowered.cost.function.offset
    if not (np.isfinite(form.values).all() and np.isfinite(program.constant)) or np.isnan(form.offset).any():
        return Cause.NOT_FINITE
    if np.any((offsets == np.inf) & (form.offset[-offsets.size :] == np.inf)):
        return Cause.NOT_FINITE
    if np.any(form.lower > form.upper):
        return Cause.EMPTY_BOX
    is_void = (program.row_upper == -np.inf) | (program.row_lower == np.inf)
    return Cause.INFEASIBLE if is_void.any() or np.any(program.lower > program.upper) else None
