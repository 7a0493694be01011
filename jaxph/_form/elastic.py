"""Forms that ask whether some rows can hold together. Their numbers are NumPy's."""

from __future__ import annotations

import numpy as np

from jaxph._base.arrays import Pattern
from jaxph._form.form import Form, Kind, Places


def without_rows(form: Form, rows: np.ndarray) -> Form:
    """With these rows made vacuous, and with no objective. All rows keep their numbers."""
    kinds, offset, terms = form.kinds.copy(), form.offset.copy(), form.terms.copy()
    kinds[rows], offset[rows], offset[0], terms[0] = Kind.LESS, -np.inf, 0.0, 0.0
    kept = np.ones(len(kinds), bool)
    kept[rows] = kept[0] = False
    kept = kept[form.pattern.rows]
    pattern = Pattern(form.pattern.rows[kept], form.pattern.columns[kept], form.pattern.shape)
    values = form.values[kept]
    return form._replace(
        pattern=pattern, values=values, known_values=values, kinds=kinds, offset=offset, terms=terms
    )


def elastic(form: Form, rows: np.ndarray, units: np.ndarray) -> Form:
    """Minimise `1 + t` over `t >= 0`, where each of `rows` may be missed by `t` of its `units`.

    `form` has no objective. `t` is the last column. An equality keeps its number for `g <= t`, and gets one
    of the last rows for `-g <= t`.
    """
    (count, size), pattern = form.pattern.shape, form.pattern
    is_equality = form.kinds[rows] == Kind.EQUAL
    equalities, mirror = rows[is_equality], np.zeros(count, np.int64)
    mirror[equalities] = count + np.arange(len(equalities))
    mirrored = np.flatnonzero(mirror[pattern.rows])
    with_t = np.concatenate([[0], rows, mirror[equalities]])
    values = np.concatenate([form.values, -form.values[mirrored], [1.0], -units, -units[is_equality]])
    kinds = np.concatenate([form.kinds, form.kinds[equalities]])
    offset = np.concatenate([form.offset, -form.offset[equalities]])
    kinds[with_t[1:]], offset[0] = Kind.LESS, 1.0
    copies = form.rows.take(equalities)
    lower, upper = np.append(form.lower, 0.0), np.append(form.upper, np.inf)
    return form._replace(
        columns=Places(*map(np.append, form.columns, (form.columns.slot.max(initial=-1) + 1, 0, 0))),
        rows=Places(*map(np.append, form.rows, copies._replace(slot=copies.slot + form.rows.slot.max() + 1))),
        pattern=Pattern(
            np.concatenate([pattern.rows, mirror[pattern.rows[mirrored]], with_t]),
            np.concatenate([pattern.columns, pattern.columns[mirrored], np.full(len(with_t), size)]),
            (len(kinds), size + 1),
        ),
        values=values,
        known_values=values,
        offset=offset,
        terms=np.append(form.terms, form.terms[equalities]),
        kinds=kinds,
        owners=np.append(form.owners, form.owners[equalities]),
        lower=lower,
        upper=upper,
        known_lower=lower,
        known_upper=upper,
        start=np.append(form.start, 1.0),
    )
