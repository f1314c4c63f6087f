"""Gradients that last until the steps have grown, and `auto` built from its pieces."""

import jax
import numpy as np
import optax

import vcftrl
from tests.optimizers import assert_same_run, at, example_params, random_grads, replay
from vcftrl._directions._peak_scaled import scale_by_peak

STEPS = 80
PARAMS = example_params()
# The gradient of "b" has no drift. That of "w" turns round, so that the rate falls.
_IS_LATE = np.arange(STEPS, dtype=np.float32)[:, None, None] >= 15
GRADS = random_grads(PARAMS, STEPS)
GRADS = {"w": GRADS["w"] + 0.7 - 1.4 * _IS_LATE, "b": GRADS["b"] - 0.3}


def assembled(total_steps, decay=0.0, mask=None, momentum=None, **options):
    """Optax's own weight decay stands in for the recipe's."""
    pieces = scale_by_peak(momentum), optax.add_decayed_weights(decay, mask)
    return vcftrl.autotune(
        optax.chain(*pieces, optax.scale(-1)), total_steps, **options
    )


def last_of(optimizer, params=PARAMS, grads=GRADS):
    return at(replay(optimizer, params, grads)[0], -1)


def assert_follows(optimizer, other):
    """Compares in float64, since the learner amplifies rounding."""
    with jax.enable_x64(True):
        params, grads = optax.tree.cast((PARAMS, GRADS), float)
        ends = jax.device_get([last_of(x, params, grads) for x in (optimizer, other)])
    assert_same_run(*ends, PARAMS)
