"""The variants of the iteration, and the one place where one is chosen. Only structure and sizes count."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax

from jaxph._base.struct import in_working_precision, is_batched
from jaxph._base.tree import ScenarioTree
from jaxph._hedging import penalties, subproblems
from jaxph._hedging.linear_program import as_linear_program, with_coefficients, with_rows
from jaxph._hedging.settings import HessianCost, Settings, Variant
from jaxph._hedging.textbook.exactly import exactly
from jaxph._hedging.working_set import suits_working_set
from jaxph._lagrangian.curvature import affords_curvature, count_unknowns, is_sampled
from jaxph._model.instance import has_set_blocks
from jaxph._model.layout import make_layout
from jaxph._model.model import Model, is_box

ONE_BUNDLE = Variant(subproblems.projected_gradient, penalties.stiffen)
NEWTON = Variant(subproblems.newton, penalties.stiffen_for_newton, curved=True)
# Its subproblems choose their own penalties, so the ratio only sets those of the stopping test.
TEXTBOOK = Variant(exactly, None, dual_ratio=30.0, copies=True, textbook=True)
# Rough ones bear neither a full reflection nor abrupt changes of `r`. A check costs about one iteration.
BUNDLES = Variant(
    subproblems.projected_gradient,
    partial(penalties.balance, agility=0.5),
    dual_ratio=3.0,
    copies=True,
    reflection=0.8,
    period=(10, 10),
    longest_epoch=0.2,
)
# Single steps are exact, and stable for a ratio under 1. A check costs about ten.
LINEAR = Variant(
    subproblems.one_step,
    partial(penalties.balance, agility=0.9, leaning=0.25),
    dual_ratio=0.99,
    reflection=1.0,
    period=(40, 200),
    longest_epoch=0.1,
    linear=True,
)

# Rough seconds on a CPU: for any gradient, for a number that it reads, and for a product in a Newton step.
_GRADIENT, _NUMBER, _PRODUCT = 2e-5, 1e-9, 1e-10
# A Hessian of more seconds waits for plain steps, which get this many times as long.
_DEAR, _PLAIN_FIRST = 0.02, 25
_IN_A_BATCH = 1500  # plain steps that go first under `vmap`, where Newton's loops wait for the slowest
_FEW = 100  # unknowns, up to which Newton's steps beat single ones
_LEAST_ON_HOST = 20_000  # numbers: on fewer, NumPy's overhead would take far longer than the iterations


def choose_settings(
    model: Model, tree: ScenarioTree, *, proximal: Any, bundle_size: int, r: Any, optimizer: Any, mesh: Any
) -> tuple[Model, Settings]:
    """The settings, and the model as they need it. Only the textbook solver gives its `proximal` term."""
    textbook, split, hessian = proximal is not None, bundle_size < len(model.probabilities), HessianCost()
    variant = BUNDLES if split else ONE_BUNDLE
    program = None if textbook or optimizer is not None else _for_single_steps(model, tree, split)
    model = program or with_rows(model)
    layout = model.nodes
    if textbook:
        variant = TEXTBOOK
    elif program is not None:
        variant = LINEAR
    elif optimizer is None and not split and affords_curvature(model):
        variant, hessian = NEWTON, _hessian_cost(model)
    if split and variant.copies:
        layout = make_layout(tree, layout.stages, bundle_size, mesh is None)
    # With no later decisions the data of a linear cost are its coefficients, and are best read in place.
    if program is None and model.outline.linear and not all(model.roots):
        model = with_coefficients(model)
    r = in_working_precision(r) if split or textbook else None
    return model, Settings(variant, layout, r, optimizer, mesh, hessian, proximal)


def _for_single_steps(model: Model, tree: ScenarioTree, split: bool) -> Model | None:
    """The model as a linear program, if its multipliers are best updated after every projected step.

    That pays where scenarios are `split` up, or have rows of their own. Newton's steps do better on few
    unknowns that all scenarios share, and on any small model whose kinks they can take as they are.
    """
    few = all(model.roots) and count_unknowns(model) <= _FEW
    few = few if model.outline.linear else affords_curvature(model)
    if not model.risk._proximal or model.limits or has_set_blocks(model) or (few and not split):
        return None
    return as_linear_program(model, tree, lambda rows: split or (rows is not None and "each" in rows.groups))


def gradient_seconds(model: Model) -> float:
    """Roughly, on a CPU."""
    pattern, count = model.outline.pattern, len(model.probabilities)
    blocks = pattern.blocks if pattern else []
    entries = sum(len(block.entries) * pattern.width(block.group, count) for block in blocks if pattern)
    return _GRADIENT + _NUMBER * (model.size + entries)


def _hessian_cost(model: Model) -> HessianCost:
    unknowns = count_unknowns(model)
    seconds = _PRODUCT * unknowns * (unknowns**2 + model.size * (not is_sampled(model)))
    each = 1 + round(seconds / gradient_seconds(model))
    delay = _PLAIN_FIRST * each if seconds > _DEAR else 0
    return HessianCost(each, max(delay, _IN_A_BATCH * (is_batched(model) and not suits_working_set(model))))


def takes_working_set(model: Model, settings: Settings, *, warm: bool) -> bool:
    """Whether to start on a working set of scenarios, because only a tail of them matters."""
    return settings.variant.curved and settings.mesh is None and not warm and suits_working_set(model)


def is_linear_on_cpu(settings: Settings) -> bool:
    return settings.variant.linear and settings.mesh is None and jax.default_backend() == "cpu"


def suits_host(model: Model, settings: Settings) -> bool:
    """Whether to run all but the iterations on NumPy. Other sets and measures have no rules for it."""
    plain = model.risk._tails is not None and all(map(is_box, model.domains))
    return is_linear_on_cpu(settings) and plain and model.size >= _LEAST_ON_HOST
