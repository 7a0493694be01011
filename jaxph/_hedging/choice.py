"""The one place where a kind of step, and a working set, is chosen. Only structure and sizes count."""

from __future__ import annotations

from typing import Any

from jaxph._base.struct import in_working_precision, is_batched
from jaxph._base.tree import ScenarioTree
from jaxph._hedging.steps.base import HessianCost, Plan, Step
from jaxph._hedging.steps.bundled import Bundled
from jaxph._hedging.steps.curved import Curved
from jaxph._hedging.steps.joint import Joint
from jaxph._hedging.steps.linearised import Linearised
from jaxph._hedging.steps.screened import suits_screening
from jaxph._hedging.steps.textbook import Textbook
from jaxph._lagrangian.curvature import affords_curvature, count_unknowns, is_sampled
from jaxph._model.instance import has_set_blocks
from jaxph._model.layout import make_layout
from jaxph._model.model import Model

# Rough seconds on a CPU: for any gradient, for a number that it reads, and for a product in a Newton step.
_GRADIENT, _NUMBER, _PRODUCT = 2e-5, 1e-9, 1e-10
# A Hessian of more seconds waits for plain steps, which get this many times as long.
_DEAR, _PLAIN_FIRST = 0.02, 25
_IN_A_BATCH = 1500  # plain steps that go first under `vmap`, where Newton's loops wait for the slowest
_FEW = 100  # unknowns, up to which Newton's steps beat linearised ones


def choose_step(
    model: Model, tree: ScenarioTree, *, textbook: bool, bundle_size: int, r: Any, optimizer: Any, mesh: Any
) -> Plan:
    count, hessian = len(model.probabilities), HessianCost(0, 0)
    split = bundle_size < count
    kind: type[Step] = Bundled if split else Joint
    if textbook:
        kind = Textbook
    elif optimizer is None and _suits_one_step(model, split):
        # The bundles' copies of a node's variables cancel out of this step, so none is stored.
        kind, bundle_size = Linearised, count
    elif optimizer is None and not split and affords_curvature(model):
        kind, hessian = Curved, _hessian_cost(model)
    layout = model.nodes
    if bundle_size < count:
        layout = make_layout(tree, layout.stages, bundle_size, mesh is None)
    return Plan(
        kind, layout, in_working_precision(r) if split or textbook else None, optimizer, mesh, hessian
    )


def _suits_one_step(model: Model, split: bool) -> bool:
    """Whether multipliers are best updated after every projected step.

    That needs a linear model, and pays where scenarios are `split` up, or have rows of their own.
    """
    outline = model.outline
    has_rows = outline.pattern is not None and bool(outline.pattern.groups.keys() - {"common"})
    simple = outline.linear and model.risk._proximal and not model.limits and not has_set_blocks(model)
    return simple and (split or (has_rows and not (all(model.roots) and count_unknowns(model) <= _FEW)))


def _gradient_seconds(model: Model) -> float:
    pattern, count = model.outline.pattern, len(model.probabilities)
    entries = (
        sum(len(block.entries) * pattern.width(block.group, count) for block in pattern.blocks)
        if pattern
        else 0
    )
    return _GRADIENT + _NUMBER * (model.size + entries)


def _hessian_cost(model: Model) -> HessianCost:
    unknowns = count_unknowns(model)
    seconds = _PRODUCT * unknowns * (unknowns**2 + model.size * (not is_sampled(model)))
    effort = 1 + round(seconds / _gradient_seconds(model))
    patience = _PLAIN_FIRST * effort if seconds > _DEAR else 0
    return HessianCost(
        effort, max(patience, _IN_A_BATCH * (is_batched(model) and not suits_screening(model)))
    )


def screens(model: Model, plan: Plan, *, warm: bool) -> bool:
    """Whether to start on a working set of scenarios, because only a tail of them matters."""
    return plan.kind is Curved and plan.mesh is None and not warm and suits_screening(model)
