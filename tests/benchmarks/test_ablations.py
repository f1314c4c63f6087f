"""The ablations change the package's own code, and only while a step is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness import ablations, recipes
from benchmarks.harness.method import Knobs
from tests.optimizers import assert_same_run, step

STEPS = 800
START = {"embedding": jnp.full((3, 2), 0.5), "bias": jnp.full(4, 30.0)}
# Here the rise leaves the start far behind.
SMALL = START | {"embedding": jnp.full((3, 2), -0.01)}
# A matrix that starts at 0 counts as none.
ZERO = START | {"embedding": jnp.zeros((3, 2))}
NOISE = np.random.default_rng(0).normal(size=(STEPS, 2)).astype(np.float32)
NOISE[250:] += 40  # the problem moves, which starts a second rise
NOISE[700:] -= 80  # and moves back, which is a shock


def offsets(family, knobs, start=START):
    optimizer = family.build(STEPS, knobs)

    def body(carry, noise):
        params = carry[0]
        grads = {
            "embedding": params["embedding"] - 2 + noise[0],
            "bias": params["bias"] + noise[1],
        }
        return step(optimizer, *carry, grads), None

    (params, _), _ = jax.lax.scan(body, (start, optimizer.init(start)), NOISE)
    return optax.tree.sub(params, start)


def test_no_change_gives_the_recipe_and_every_change_matters():
    family = ablations.switched(recipes.AUTOTUNE)
    one = jax.jit(lambda values, start: offsets(family, Knobs(switches=values), start))

    def run(values):
        return [one(values, start) for start in (START, SMALL, ZERO)]

    plain = run(np.float32(ablations.switches({})))
    expected = offsets(recipes.AUTOTUNE.family, Knobs())
    assert_same_run(plain[0], expected, optax.tree.zeros_like(START), rtol=1e-3)
    for name, change in ablations.CHANGES.items():
        changed = run(np.float32(ablations.switches(change)))
        assert optax.tree.norm(optax.tree.sub(changed, plain)) > 1e-4, name
