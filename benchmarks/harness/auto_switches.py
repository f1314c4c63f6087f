"""`vcftrl.auto` rebuilt from the public API, with a switch on each ingredient."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import vcftrl


class AutoSwitches(NamedTuple):
    """The switches. They are traced, and the defaults give `vcftrl.auto`."""

    fixed_rate: float = 0.0  # replaces the learners, unless it is 0
    whole_learner: bool = True
    strongest_brake: float = 10.0
    best_bet: bool = True
    patient: bool = True
    running_maximum: bool = True
    forgetting_power: float = 2.0
    growing_momentum: bool = True
    fresh_share: bool = True
    rate_inside: bool = True
    decay_power: float = 0.5


CHANGES = {
    "a step size of 0.1 in place of the learners": AutoSwitches(fixed_rate=0.1),
    "only the whole tree's learner": AutoSwitches(strongest_brake=1.0),
    "only the leaves' learners": AutoSwitches(whole_learner=False),
    "no limit on a leaf's brake": AutoSwitches(strongest_brake=math.inf),
    "the latest bet in place of the largest": AutoSwitches(best_bet=False),
    "learners at full speed throughout": AutoSwitches(patient=False),
    "Adam's root mean square in place of G": AutoSwitches(running_maximum=False),
    "G never forgets": AutoSwitches(forgetting_power=0.0),
    "momentum fixed at 0.9": AutoSwitches(growing_momentum=False),
    "no fresh share": AutoSwitches(fresh_share=False),
    "step size applied after the momentum": AutoSwitches(rate_inside=False),
    "linear decay": AutoSwitches(decay_power=1.0),
    "no decay": AutoSwitches(decay_power=0.0),
}


def variant(total_steps: Any, switches: AutoSwitches) -> optax.GradientTransformation:
    """Returns `vcftrl.auto(total_steps)` with the changes in `switches`."""
    first_rate = 1e-5

    def learners(weight: Any) -> optax.GradientTransformation:
        return vcftrl.vcftrl(
            None, schedule=weight, blocks="coordinate", initial_scale=1e-4
        )

    def init(params: optax.Params) -> Any:
        zeros = [jnp.zeros_like(leaf) for leaf in jax.tree.leaves(params)]
        bets = jnp.zeros(len(zeros) + 1)  # the whole tree's is last
        betting = learners(1.0).init(bets), bets, bets + first_rate
        return jnp.zeros(()), betting, [(leaf, leaf, leaf) for leaf in zeros]

    def learn(betting: Any, slopes: jax.Array, remaining: jax.Array) -> Any:
        state, bets, best = betting
        patience = jnp.sqrt(remaining) * jnp.minimum(300 / total_steps, 1) ** (1 / 3)
        weight = jnp.where(switches.patient, patience, 1)
        raises, state = learners(weight).update(jnp.append(slopes, slopes.sum()), state)
        bets += raises
        best = jnp.maximum(jnp.where(switches.best_bet, best, first_rate), bets)
        leaves, whole = best[:-1], best[-1]
        braked = jnp.clip(100 * leaves, whole / switches.strongest_brake, whole)
        rates = jnp.where(switches.whole_learner, braked, leaves)
        rates = jnp.where(switches.fixed_rate, switches.fixed_rate, rates)
        return (state, bets, best), rates

    def update(grads: optax.Updates, state: Any, params: Any = None) -> Any:
        done, betting, buffers = state
        grads, structure = jax.tree.flatten(grads)
        remaining = jnp.maximum(total_steps - done, 0) / total_steps
        slopes = [jnp.sum(g * z) for g, (*_, z) in zip(grads, buffers, strict=True)]
        betting, rates = learn(betting, jnp.stack(slopes), remaining)

        forgetting = (done / (done + 1)) ** switches.forgetting_power
        adam_mixing = 0.001 / (1 - 0.999 ** (done + 1))
        mixing = jnp.where(switches.growing_momentum, 16 / (done + 16), 0.1)
        fresh = jnp.where(switches.fresh_share, jnp.sqrt(mixing / 2), 0)
        decay = remaining**switches.decay_power

        def move(g: jax.Array, rate: jax.Array, buffers: Any) -> Any:
            bound, momentum, offset = buffers
            bound = jnp.where(
                switches.running_maximum,
                jnp.maximum(forgetting * bound, jnp.abs(g)),
                jnp.sqrt(bound**2 + adam_mixing * (g**2 - bound**2)),
            )
            g *= jnp.where(switches.rate_inside, rate, 1)
            momentum += mixing * (g - momentum)
            blend = momentum + fresh * (g - momentum)
            factor = decay * jnp.where(switches.rate_inside, 1, rate)
            step = jnp.where(bound > 0, -factor * blend / bound, 0)
            return step, (bound, momentum, offset + step)

        steps, buffers = zip(*map(move, grads, rates, buffers), strict=True)
        return structure.unflatten(steps), (done + 1, betting, list(buffers))

    return optax.GradientTransformation(init, update)
