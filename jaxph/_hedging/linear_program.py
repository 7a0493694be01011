"""A model with its affine parts as coefficients, taken from the lowering of one scenario.

A piecewise-linear model becomes the linear program that it is. Its kinks and running sums get *auxiliary*
variables, which all scenarios share if they depend on nothing random.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxph._base.aliases import AnyArray
from jaxph._base.struct import float_dtype, is_traced
from jaxph._base.tree import ScenarioTree
from jaxph._hedging.stacking import columns_of, stack
from jaxph._lowering.numbers import Inputs
from jaxph._lowering.scenario import is_exact, lower_affine, lower_lifted
from jaxph._model.affine import AffinePattern
from jaxph._model.affinity import is_affine
from jaxph._model.domains import Domain
from jaxph._model.kinks import is_piecewise_affine
from jaxph._model.layout import make_layout
from jaxph._model.model import Model
from jaxph._model.packing import Item
from jaxph._tracing.program import Traced, flow
from jaxph.sets import Box

# Operations in the steps of loops. Each takes a few milliseconds to lower, and far longer to compile.
_MOST_UNROLLED, _MOST_UNROLLED_TRACED = 3000, 300


def with_rows(model: Model) -> Model:
    """With the affine constraints as coefficients, in the model's own variables."""
    sources, model = model.sources, model._with(sources={})
    if not model.outline.affine:
        return model
    form, constants = lower_affine({"constraints": _selected(sources["constraints"], model.outline.affine)})
    columns = columns_of(model, form)
    affine = stack(form, columns, _inputs(model, constants)).rows
    return model._with(affine=affine, outline=model.outline._replace(pattern=columns.pattern))


def with_coefficients(model: Model) -> Model:
    """A linear model with its cost and losses as coefficients too."""
    form, constants = lower_affine(model.functions)
    return model._with(
        affine_functions=stack(form, columns_of(model, form), _inputs(model, constants)).functions
    )


def as_linear_program(
    model: Model, tree: ScenarioTree, is_wanted: Callable[[AffinePattern | None], bool]
) -> Model | None:
    """`None` if the model is not piecewise linear, a kink may be rewarded, or its rows are not wanted."""
    outline, sources, nodes = model.outline, dict(model.sources), model.nodes
    if not (outline.linear or _may_lift(model)):
        return None
    if stated := tuple(sorted(outline.affine + outline.curved)):
        sources["constraints"] = _selected(sources["constraints"], stated)
    form, constants = lower_lifted(sources)
    if form is None:
        return None
    columns, inputs = columns_of(model, form), _inputs(model, constants)
    if not (is_wanted(columns.pattern) and is_exact(form, inputs)):
        return None
    values = stack(form, columns, inputs)
    items = tuple(
        Item(f"({'shared' if root else 'own'} auxiliary)", at.shape) for root, at in columns.auxiliary.items()
    )
    stages = (*nodes.stages, *(0 if root else tree.num_stages for root in columns.auxiliary))
    layout = make_layout(tree, stages, tree.num_scenarios, not outline.sharded)
    return model._with(
        outline=outline._replace(
            variables=outline.variables + items,
            members=outline.members + ((),) * len(items),
            affine=stated,
            curved=(),
            pattern=columns.pattern,
            linear=True,
        ),
        nodes=layout._with(lagged=nodes.lagged, parents=nodes.parents),
        domains=(*model.domains, *map(_above, values.lower)),
        functions={},
        sources=sources if items else {},
        affine=values.rows,
        affine_functions=values.functions,
    )


def _may_lift(model: Model) -> bool:
    """Whether all its functions are piecewise affine, with no long loop and no decision held constant.

    A sum of the largest entries has a threshold that `tightened` cannot place, which a derivative needs.
    """
    traced = is_traced(model)
    programs = [function.program for function in model.functions.values()]
    names = {op.name for program in programs for op in program.opened if op.outputs[0] in program.moving}
    looped = [function.program for function in model.sources.values() if not is_affine(function.program)]
    unrolled = sum(math.prod(steps) for program in looped for _, steps in flow(program.ops) if steps)
    if unrolled > (_MOST_UNROLLED_TRACED if traced else _MOST_UNROLLED):
        return False
    refused = ("stop_gradient", "largest") if traced else ("stop_gradient",)
    return all(map(is_piecewise_affine, programs)) and names.isdisjoint(refused)


def _selected(constraints: Traced, items: tuple[Item, ...]) -> Traced:
    program, names = constraints.program, {item.name for item in items}
    stated = program.result_types()
    outputs = [value for name, value in zip(stated, program.outputs, strict=True) if name in names]
    structure = jax.tree.structure({name: stated[name] for name in names})
    return constraints._with(program=program.select(outputs, structure))


def _above(lower: AnyArray) -> Domain:
    box = Box(0, 0)._with(lower=lower, upper=np.full(lower.shape, np.inf, float_dtype()))
    return Domain(box, (len(lower),), stacked=lower.ndim > 1)


def _inputs(model: Model, constants: list[AnyArray]) -> Inputs:
    return Inputs(jax.tree.leaves(model.scenarios), jax.tree.leaves(model.params) + constants)
