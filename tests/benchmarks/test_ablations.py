"""The ablations change the package's own code, and only while a step is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness import ablations, recipes
from benchmarks.harness.method import Knobs
from tests.optimizers import assert_same_run, step

STEPS = 400
START = {"embedding": jnp.full((3, 2), 0.5), "bias": jnp.full(4, 30.0)}
NOISE = np.random.default_rng(0).normal(size=(STEPS, 2)).astype(np.float32)


def offsets(family, knobs):
    optimizer = family.build(STEPS, knobs)

    def body(carry, noise):
        params = carry[0]
        grads = {
            "embedding": params["embedding"] - 0.6 + noise[0] / 10,
            "bias": params["bias"] + noise[1],
        }
        return step(optimizer, *carry, grads), None

    (params, _), _ = jax.lax.scan(body, (START, optimizer.init(START)), NOISE)
    return optax.tree.sub(params, START)


def test_no_change_gives_the_recipe_and_every_change_matters():
    family = ablations.switched(recipes.AUTOTUNE)
    run = jax.jit(lambda values: offsets(family, Knobs(switches=values)))
    plain = run(np.float32(ablations.switches({})))
    expected = offsets(recipes.AUTOTUNE.family, Knobs())
    assert_same_run(plain, expected, optax.tree.zeros_like(START), rtol=1e-3)
    for name, change in ablations.CHANGES.items():
        changed = run(np.float32(ablations.switches(change)))
        assert optax.tree.norm(optax.tree.sub(changed, plain)) > 1e-4, name
