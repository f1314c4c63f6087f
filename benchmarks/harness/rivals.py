"""The rivals. All but SOAP are Optax's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from optax import contrib

import vcftrl
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.soap import soap
from benchmarks.harness.workload import Params

# Optax's 0.999 would remember the first gradients for the whole of a short run.
B2 = 0.99
USUAL_WEIGHT_DECAY = 0.1


def schedule(
    steps: Any, peak: Any, warm_up: float = 0.1, decay: float = 1.0
) -> optax.Schedule:
    """Rises linearly over a share of the run, then falls linearly by a share of it."""
    rise = jnp.maximum(warm_up * steps, 1)

    def rate(count: jax.Array) -> jax.Array:
        falling = 1 - decay * (count + 1 - rise) / (steps + 1 - rise)
        return peak * jnp.minimum((count + 1) / rise, falling)

    return rate


def decays(params: Params) -> Any:
    """The usual mask for weight decay, which spares biases and norms."""
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


def _clipped(*stages: optax.GradientTransformation) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), *stages)


def at_rate_one(
    direction: optax.GradientTransformation, knobs: Knobs
) -> optax.GradientTransformation:
    """Adds clipping and weight decay to a direction that goes downhill."""
    return _clipped(direction, optax.add_decayed_weights(-knobs.weight_decay, decays))


def scheduled(
    name: str, direction: optax.GradientTransformation, **traits: Any
) -> Family:
    """Gives a direction what every tuned rival has: clipping, decay and `schedule`."""

    def build(steps: Any, knobs: Knobs) -> optax.GradientTransformation:
        rates = optax.scale_by_schedule(schedule(steps, knobs.rate))
        return optax.chain(at_rate_one(direction, knobs), rates)

    return Family(name, build, **traits)


def _muon() -> optax.GradientTransformation:
    def for_tree(tree: Params) -> optax.GradientTransformation:
        axes = jax.tree.structure(tree).flatten_up_to(vcftrl.matrix_axes(tree))
        return contrib.muon(
            1.0, adam_b2=B2, muon_weight_dimension_numbers=axes, consistent_rms=0.2
        )

    # Optax's Muon sees a list of leaves, since it would call an Equinox tree of axes.
    def update(grads: Params, state: Any, params: Params) -> Any:
        leaves, structure = jax.tree.flatten(grads)
        moves, state = for_tree(grads).update(leaves, state, jax.tree.leaves(params))
        return structure.unflatten(moves), state

    return optax.GradientTransformation(
        lambda params: for_tree(params).init(jax.tree.leaves(params)), update
    )


def _schedule_free(steps: Any, knobs: Knobs) -> optax.GradientTransformation:
    # `schedule_free_adamw`, whose own warm-up cannot take a traced length.
    rates = schedule(steps, knobs.rate, decay=0.0)
    base = optax.chain(
        optax.scale_by_rms(B2, eps_in_sqrt=False, bias_correction=True),
        optax.add_decayed_weights(knobs.weight_decay, decays),
        optax.scale_by_learning_rate(rates),
    )
    return _clipped(contrib.schedule_free(base, rates))


def _prodigy(steps: Any, knobs: Knobs) -> optax.GradientTransformation:
    rates = schedule(steps, 1.0, warm_up=0.0)
    return _clipped(contrib.prodigy(rates, (0.9, B2), weight_decay=knobs.weight_decay))


def _mechanic(tuned: Method) -> Method:
    """Around the rival with its schedule, which peaks at 1. No warm-up did worse."""
    name, base = f"Mechanic around {tuned.family.name}", tuned.family
    family = Family(
        name,
        lambda *picks: contrib.mechanize(base.build(*picks)),
        revision=base.revision,
    )
    return Method(name, family, Knobs())


def _tuned(family: Family, follows: Method | None = None, decay: float = 0.0) -> Method:
    return Method(f"tuned {family.name}", family, None, follows, decay)


def _fixed(family: Family, rate: float) -> Method:
    return Method(f"{family.name} at {rate:.3g}", family, Knobs(rate))


ADAM = optax.adam(1.0, b2=B2)
ADAMW = _tuned(scheduled("AdamW", ADAM), None, USUAL_WEIGHT_DECAY)
MUON = _tuned(scheduled("Muon", _muon()), ADAMW, USUAL_WEIGHT_DECAY)
SOAP = _tuned(scheduled("SOAP", soap()), MUON)
SCHEDULE_FREE = _tuned(
    Family(
        "schedule-free AdamW",
        _schedule_free,
        lambda state, last: contrib.schedule_free_eval_params(state[1], last),
    ),
    ADAMW._replace(weight_decay=0.0),
)
TUNED = ADAMW, MUON, SOAP

# Each rate is the median of the tuned method's best ones, as `--stale` checks.
FIXED_MUON = _fixed(MUON.family, 1e-2)
FIXED_SCHEDULE_FREE = _fixed(SCHEDULE_FREE.family, 1e-2)
PRODIGY = Method("Prodigy", Family("Prodigy", _prodigy), Knobs())
UNTUNED = FIXED_MUON, PRODIGY, FIXED_SCHEDULE_FREE
MECHANIC_ADAMW, MECHANIC_MUON = _mechanic(ADAMW), _mechanic(MUON)


def _unclipped(name: str, build: Callable[[Any, Any], Any], **hooks: Any) -> Family:
    return Family(f"plain {name}", lambda steps, k: build(steps, k.rate), **hooks)


def _cosine_adam(steps: Any, rate: Any) -> optax.GradientTransformation:
    return optax.adam(lambda t: rate * (1 + jnp.cos(jnp.pi * t / steps)) / 2)


# For the small tasks, with Optax's defaults: clipping would move their optima.
PLAIN_ADAM = _tuned(_unclipped("Adam", _cosine_adam))
PLAIN_SCHEDULE_FREE = _tuned(
    _unclipped(
        "schedule-free AdamW",
        lambda _, rate: contrib.schedule_free_adamw(rate, warmup_steps=100),
        final_params=contrib.schedule_free_eval_params,
    ),
    PLAIN_ADAM,
)
PLAIN_PRODIGY = Method(
    "plain Prodigy",
    _unclipped("Prodigy", lambda steps, _: contrib.prodigy(lambda t: 1 - t / steps)),
    Knobs(),
)
