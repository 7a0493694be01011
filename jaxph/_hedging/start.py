"""From a model to the loop's first state."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxph._base.arrays import select, xp
from jaxph._base.struct import all_hold, in_working_precision
from jaxph._hedging.iteration import agreed_point
from jaxph._hedging.penalties import tied_to
from jaxph._hedging.polish import NOT_POLISHING
from jaxph._hedging.settings import Hedging, Settings
from jaxph._hedging.state import (
    Epoch,
    HedgingPoint,
    HedgingState,
    Inner,
    Iterates,
    Limits,
    OwnSolutions,
    Record,
    Rejections,
    Start,
)
from jaxph._hedging.step_sizes import first_sizes
from jaxph._hedging.subproblems import plain_metric
from jaxph._hedging.textbook.thresholds import read_state
from jaxph._lagrangian.augmented import Penalties, starting_multipliers, to_scenarios
from jaxph._lagrangian.scaling import find_scaling
from jaxph._model.instance import Instance
from jaxph._model.model import Model
from jaxph._statement.status import Cause
from jaxph._verdict.certificate import Candidate, no_certificate

_STEEP = 1e4  # a penalty this far above the natural one puts a kink's multiplier on one branch


class Setup(NamedTuple):
    hedging: Hedging
    cold: Start
    cause: Array  # RUNNING, unless the input already rules a solve out


def prepare(model: Model, settings: Settings, instance: Instance | None = None, scaled: bool = True) -> Setup:
    """The constants of the iterations, a cold start, and whether the input is valid.

    Unless it is `scaled`, the caller must apply `with_scaling`, which needs a model with no kinks.
    """
    instance = instance or Instance.of(model)
    rng, inside = np.random.default_rng(0), []
    for item, slots, domain in zip(model.outline.variables, model.nodes.slots, instance.domains, strict=True):
        noise = jnp.asarray(rng.uniform(0.5, 1, (item.size, 1)), float)
        inside.append(domain.inside(jnp.broadcast_to(noise, (item.size, slots.scenarios.count))))
    hedging = Hedging(settings, instance, None, inside)  # type: ignore[arg-type]
    hedging = with_scaling(hedging) if scaled else hedging
    return hedging.shard(Setup(hedging, _cold(hedging), _check_input(model, instance, settings)))


def with_scaling(hedging: Hedging) -> Hedging:
    safe, textbook = hedging.variant.linear, hedging.variant.textbook
    return hedging._with(scaling=find_scaling(hedging.instance, hedging.inside, safe=safe, textbook=textbook))


def begin(setup: Setup, warm: Start, limits: Limits) -> HedgingState:
    """The state before the first iteration. A warm start that is not usable is passed over."""
    finite = xp.all(xp.stack([xp.all(xp.isfinite(leaf)) for leaf in jax.tree.leaves(warm)]))
    state = first_state(setup.hedging, select(warm.usable & finite, warm, setup.cold))
    due = (setup.cause == np.int32(Cause.RUNNING)) & limits.working_set
    return setup.hedging.shard(state._replace(cause=xp.where(due, np.int32(Cause.WORKING_SET), setup.cause)))


def first_state(hedging: Hedging, start: Start) -> HedgingState:
    iterates, zero = first_iterates(hedging, start), np.int32(0)
    x = agreed_point(hedging, iterates.point)[0]
    state = HedgingState(
        iterates=iterates,
        epoch=Epoch(zero, np.inf, np.inf),
        objective_weight=1.0,
        latest=no_certificate(),
        best=Candidate(x, start.multipliers, iterates.penalties, start.multipliers, no_certificate()),
        drift=[xp.zeros_like(part) for part in x],
        record=Record(np.inf, zero, zero),
        rejections=Rejections(zero, zero, 0.0),
        polish=NOT_POLISHING,
        iterations=zero,
        work=zero,
        checks=zero,
        cause=np.int32(Cause.RUNNING),
    )
    return in_working_precision(state)


def first_iterates(hedging: Hedging, start: Start) -> Iterates:
    """The iterates at `start`, with the copies, penalties and step sizes that the variant needs."""
    instance, scaling, settings = hedging.instance, hedging.scaling, hedging.settings
    variant = settings.variant
    point = HedgingPoint(start.x if variant.textbook else instance.project(start.x), [], start.multipliers)
    if variant.copies:  # each bundle also gets its share of the multipliers
        multipliers = to_scenarios(start.multipliers, instance, scaling.mass)
        point = HedgingPoint(settings.layout.copies(point.x), start.prices, multipliers)
    penalties = optax.tree.scale(scaling.natural_penalty, start.stiffness)
    if settings.r is not None:  # in scaled units
        unit = xp.mean(xp.concatenate(scaling.columns) ** 2)
        penalties = tied_to(hedging, settings.r * unit * xp.ones_like(penalties.proximal))
    elif variant.proximal:
        penalties = tied_to(hedging, penalties.proximal)
    inner = Inner(np.ones(settings.layout.bundles.count if instance.is_separable else 1), np.True_)
    if variant.textbook:  # the first search starts off the boundary, where curved functions may have poles
        y, count = read_state(start.multipliers.risk, instance.count)[0], settings.layout.bundles.count
        own = OwnSolutions(settings.layout.copies(hedging.inside), jnp.tile(y, count), np.ones(count, bool))
        inner = inner._replace(own=own)
    anchor = None if variant.reflection is None else point
    sizes = first_sizes(scaling, point) if variant.linear else None
    iterates = Iterates(point, penalties, inner, anchor, anchor, sizes)
    if variant.curved:
        metric = jnp.diag(plain_metric(hedging, iterates))
        iterates = iterates._replace(inner=inner._replace(metric=metric, steps=np.int32(0), jammed=np.False_))
    return in_working_precision(iterates)


def _cold(hedging: Hedging) -> Start:
    """Where to start if nothing is known. Curved functions may have poles on the boundary."""
    instance, variant, x = hedging.instance, hedging.variant, hedging.inside
    multipliers = starting_multipliers(instance, x, _starting_kinks(hedging))
    if variant.textbook:
        x = optax.tree.zeros_like(x)
    elif instance.outline.linear:
        x = instance.project(optax.tree.zeros_like(x))
    prices = optax.tree.zeros_like(hedging.settings.layout.copies(x)) if variant.copies else []
    ones = jnp.ones(instance.count if variant.copies and not variant.textbook else 1)  # an `r` per scenario
    return Start(x, prices, multipliers, Penalties(ones, ones, ones, ones), jnp.asarray(True))


def _starting_kinks(hedging: Hedging) -> dict[str, list[Array]]:
    """Each kink starts on the branch that it takes inside the sets.

    One that lies on their boundary, such as that of clip(x, 0, d) for x >= 0, then never leaves it.
    """
    layout, scaling, functions = hedging.settings.layout, hedging.scaling, hedging.instance.functions
    kinks: dict[str, list[Array]] = {name: [] for name in functions}
    for name, function in functions.items():
        if not function.kinks:
            continue
        spread, steep = layout.spread(layout.copies(hedging.inside)), _STEEP / (scaling.cost * scaling.length)
        centres = [
            jnp.broadcast_to(kink.blend(0.5)[..., None], (*kink.steps, *kink.shape, width))
            for kink, width in zip(function.kinks, function.kink_widths(spread), strict=True)
        ]
        kinks[name] = function.smooth(spread, centres, scaling.kinks[name], steep[None])[1]
    return kinks


def _check_input(model: Model, instance: Instance, settings: Settings) -> Array:
    """The checks of the input that could not be made while it was traced."""
    boxes = [domain.bounds() for domain in instance.domains if domain.is_box]
    crossed = jnp.any(jnp.array([jnp.any(lower > upper) for lower, upper in boxes], bool))
    valid = all_hold(model._with(domains=()))
    for domain in instance.scenario_domains:
        is_sound = type(domain.set)._is_sound
        valid &= jnp.all(jax.vmap(is_sound, -1)(domain.set) if domain.stacked else is_sound(domain.set))
    if settings.r is not None:
        valid &= (settings.r > 0) & (settings.r < jnp.inf)
    cause = jnp.where(crossed, Cause.EMPTY_BOX, Cause.RUNNING)
    return jnp.where(valid, cause, Cause.BAD_INPUT).astype(jnp.int32)
