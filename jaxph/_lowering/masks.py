"""A function's domain holds only where its value is used, also if traced numbers decide that."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxph._base.arrays import segment_sum, xp
from jaxph._base.loops import until_done
from jaxph._form.form import Form, Kind


def without_unused_domains(form: Form, confined: np.ndarray, domains: np.ndarray) -> Form:
    """Make a domain's rows trivial where only zero coefficients lead to the column that they define.

    `confined` marks the columns that depend on a domain, and `domains` those rows.
    """
    rows, columns, source = form.pattern.rows, form.pattern.columns, len(confined)
    links = np.flatnonzero(confined[columns] & (form.known_values != 0))
    if not domains.any() or not np.isnan(form.known_values[links]).any():
        return form
    owners = form.owners[rows[links]]
    tails, nonzero = np.where((owners >= 0) & confined[owners], owners, source), form.values[links] != 0
    start = np.arange(source + 1) == source

    def spread(used: Any, _: Any) -> tuple[Any, Any]:
        reached = segment_sum(xp.where(nonzero & used[tails], 1.0, 0.0), columns[links], source + 1) > 0
        return start | reached, ~xp.any(reached & ~used)

    used = until_done(spread, start).state
    unused = domains & ~used[form.owners]
    others = columns != form.owners[rows]
    return form._replace(
        values=xp.where(unused[rows] & others, 0.0, form.values),
        known_values=np.where(domains[rows] & others & (form.known_values != 0), np.nan, form.known_values),
        offset=xp.where(unused, np.where(form.kinds == Kind.LESS, -1.0, 1.0), form.offset),
        terms=xp.where(unused, 1.0, form.terms),
    )
