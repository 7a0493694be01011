"""The one place where a kind of step, and a detour, is chosen."""

from __future__ import annotations

import math
from typing import Any

import jax

from jaxph._base.struct import in_working_precision
from jaxph._base.tree import ScenarioTree
from jaxph._hedging.steps.base import Fork, Plan, Route, Step
from jaxph._hedging.steps.bundled import Bundled
from jaxph._hedging.steps.curved import Curved
from jaxph._hedging.steps.interior import Interior
from jaxph._hedging.steps.joint import Joint
from jaxph._hedging.steps.linearised import Linearised
from jaxph._hedging.steps.screened import Screened, suits_screening
from jaxph._hedging.steps.textbook import Textbook
from jaxph._interior.survey import lay_lanes, survey
from jaxph._lagrangian.curvature import affords_curvature, count_unknowns
from jaxph._model.instance import has_set_blocks
from jaxph._model.layout import make_layout
from jaxph._model.model import Model

_FEW, _SMALL = 100, 600  # unknowns: up to which Newton's steps need no help, and linearised ones seldom do
_LAST_RESORT = 30_000  # linearised steps
# Rough seconds on a CPU: for any step, for a number that it reads, and for a product in a Newton step.
_STEP, _NUMBER, _FLOP = 2e-5, 2e-9, 1e-10
_ITERATIONS, _SETTING_UP = 60, 0.05  # of an interior-point solve, with its checks; and seconds
_NEWTON_WORK = 1000  # more than a solve by Newton's steps takes
_LONGEST_AT_ONCE, _LONGEST_STAGED = 120, 20  # seconds. A staged detour holds its memory even if it is not taken.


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


def choose_detour(model: Model, tree: ScenarioTree, plan: Plan, *, warm: bool, staged: bool) -> Fork | None:
    """`staged` is for a solve under `jit` or `vmap`, which compiles its detour whether it takes it or not."""
    unknowns = count_unknowns(model.outline, model.nodes)
    if plan.kind is Curved and plan.mesh is None and not warm and suits_screening(model):
        return Fork(0, lambda: Route(Screened, None, None))
    if (plan.kind is Curved and unknowns <= _FEW) or jax.process_count() > 1:
        return None

    def route() -> Route | None:
        found = survey(model, tree)
        return found and Route(Interior, found, lay_lanes(found, tree))

    # Linearised steps shard well, and a small model can afford very many.
    if plan.kind is Linearised and (plan.mesh is not None or unknowns <= _SMALL):
        return None if staged else Fork(_LAST_RESORT, route)
    blueprint = survey(model, tree)
    if blueprint is None or (staged and blueprint.curved and plan.mesh is not None):
        return None
    seconds, unit = _ITERATIONS * blueprint.seconds + _SETTING_UP, _STEP + _NUMBER * model.size
    if plan.kind is Curved:
        unit += _FLOP * unknowns * (unknowns**2 + model.size)
    if (staged and seconds > _LONGEST_STAGED) or (plan.kind is Curved and seconds > _NEWTON_WORK * unit):
        return None
    at_once = plan.kind is not Linearised and not (blueprint.curved or warm) and seconds < _LONGEST_AT_ONCE
    return Fork(0 if at_once else min(math.ceil(seconds / unit), 2**29), route)
