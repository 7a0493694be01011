"""The kinds of step, and the one place where a kind is chosen."""

from __future__ import annotations

from typing import Any

from jaxph._base.struct import in_working_precision
from jaxph._base.tree import ScenarioTree
from jaxph._hedging.steps.base import Fork, Plan, Route, Step
from jaxph._hedging.steps.bundled import Bundled
from jaxph._hedging.steps.curved import Curved
from jaxph._hedging.steps.interior import Interior
from jaxph._hedging.steps.joint import Joint
from jaxph._hedging.steps.linearised import Linearised
from jaxph._hedging.steps.textbook import Textbook
from jaxph._interior.survey import lay_lanes, survey
from jaxph._lagrangian.curvature import affords_curvature
from jaxph._model.instance import has_set_blocks
from jaxph._model.layout import make_layout
from jaxph._model.model import Model


def choose_step(
    model: Model, tree: ScenarioTree, *, textbook: bool, bundle_size: int, r: Any, optimizer: Any, mesh: Any
) -> Plan:
    count = tree.num_scenarios
    split = bundle_size < count
    kind: type[Step] = Bundled if split else Joint
    if textbook:
        kind = Textbook
    elif optimizer is None and _suits_one_step(model, split):
        # The bundles' copies of a node's variables cancel out of this step, so none is stored.
        kind, bundle_size = Linearised, count
    elif optimizer is None and not split and affords_curvature(model.outline, model.nodes):
        kind = Curved
    layout = make_layout(tree, model.nodes.stages, min(bundle_size, count), mesh is None)
    return Plan(kind, layout, in_working_precision(r) if split or textbook else None, optimizer, mesh)


def _suits_one_step(model: Model, split: bool) -> bool:
    """Whether multipliers are best updated after every projected step.

    That needs a linear model, and pays where scenarios have rows of their own or are `split` up.
    """
    outline = model.outline
    has_rows = outline.pattern is not None and "each" in outline.pattern.groups
    simple = outline.linear and model.risk._proximal and not model.limits and not has_set_blocks(model)
    return simple and (has_rows or split)


def choose_detour(model: Model, tree: ScenarioTree, plan: Plan, warm: bool) -> Fork | None:
    import os
    if os.environ.get("NOD"):
        return None
    blueprint = survey(model, tree)
    if blueprint is None:
        return None
    if os.environ.get("V"):
        print("unknowns", len(blueprint.frame.levels), "entries", len(blueprint.entries[0]), "L", sum(map(len, blueprint.ordering.neighbours)), "rounds", blueprint.ordering.rounds.max(), "lanes", blueprint.lanes, "ms", 1e3 * blueprint.seconds)
    return Fork(0, lambda: Route(Interior, blueprint, lay_lanes(blueprint, tree)))
