"""What the compiled step holds in memory, and the ways that keep it small."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import compiler, reference
from tests.optimizers import (
    assert_close,
    assert_same_run,
    at,
    random_grads,
    replay,
    step,
    sweep,
    without_params,
)

# Each optimizer, its parameters' dtype, and the temporary trees that it may take.
BUDGETS = {
    "global": (vcftrl.vcftrl(1.0), "float32", 0),
    "leaf": (vcftrl.vcftrl(1.0, blocks="leaf"), "float32", 0),
    "coordinate": (
        without_params(vcftrl.vcftrl(1.0, blocks="coordinate")),
        "float32",
        1,
    ),
    "global-estimated": (vcftrl.vcftrl(None), "float32", 0),
    "leaf-estimated": (vcftrl.vcftrl(None, blocks="leaf"), "float32", 0),
    "global-bfloat16": (without_params(vcftrl.vcftrl(1.0)), "bfloat16", 0),
    # The gradient and the parameters in float32, which several sums read.
    "followed-bfloat16": (vcftrl.vcftrl(1.0), "bfloat16", 4),
    # On a CPU: the offset, the update, and new moments until that proves finite.
    "auto": (vcftrl.auto(100), "float32", 4),
    "auto_muon": (vcftrl.auto_muon(100, matrices=False), "float32", 4),
    "auto_kron": (vcftrl.auto_kron(100, matrices=True), "float32", 6),
    "autotune": (vcftrl.autotune(optax.adam(1.0), 100), "float32", 4),
}


@pytest.mark.skipif(
    jax.__version_info__ < (0, 10), reason="older CPU compilers store the squares"
)
@pytest.mark.parametrize("budget", sweep(BUDGETS))
@pytest.mark.cpu_only
def test_temporaries_and_copies_of_a_donated_step(budget):
    optimizer, dtype, trees = budget
    params = [jnp.zeros((500, 200), dtype)] * 4
    donating = jax.jit(step, static_argnums=0, donate_argnums=(1, 2))
    lowered = donating.lower(
        optimizer, params, jax.eval_shape(optimizer.init, params), params
    )
    compiled = lowered.compile(compiler.AS_FOR_USERS)
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes < (trees + 0.5) * 4 * params[0].nbytes
    assert not re.findall(r"\[500,200\]\S* copy\(%params", compiled.as_text())


class ManyLeavesTest(chex.TestCase):
    """Beyond eight leaves, each finds its own numbers by an index that is traced."""

    @chex.variants(with_jit=True, without_jit=True)
    def test_each_is_an_independent_instance(self):
        optimizer, params = vcftrl.vcftrl(2.0, blocks="leaf"), [jnp.zeros(3)] * 12
        grads, carry = random_grads(params), (params, optimizer.init(params))
        advance = self.variant(lambda carry, grads: step(optimizer, *carry, grads))
        for count in range(6):
            carry = advance(carry, at(grads, count))
        expected = [reference.offsets(leaf, 2.0)[-1] for leaf in grads]
        assert_same_run(carry[0], expected, params)


@pytest.mark.parametrize(
    "recipe",
    [vcftrl.auto(100), vcftrl.autotune(optax.adam(1.0), 100)],
    ids=["auto", "autotune"],
)
def test_an_edit_to_one_run_of_a_batch_reaches_no_other(recipe):
    params = [jnp.ones(3), jnp.ones(2)]
    grads = random_grads(params, 64)

    def run(scales):
        edit = optax.stateless(lambda u, _: [scales[0] * u[0], scales[1] * u[1]])
        path, state = replay.__wrapped__(optax.chain(recipe, edit), params, grads)
        return at(path, -1), vcftrl.diagnostics(state).distance

    # Unedited, with a frozen leaf, and with a shortened one.
    scales = jnp.array([[1, 1], [1, 0], [0.1, 1]])
    together, distances = jax.jit(jax.vmap(run))(scales)
    alone, expected = jax.jit(lambda: jax.lax.map(run, scales))()
    assert_same_run(together, alone, params, rtol=1e-4)
    assert_close(distances, expected, rtol=1e-4)
    assert len(set(distances.tolist())) == 3


def test_derivatives_pass_through_a_bfloat16_gradient():
    optimizer = vcftrl.rescaled_ftrl(vcftrl.regularizers.quadratic(), 0.5)
    state = optimizer.init(jnp.zeros(2))
    slopes = jax.jacrev(lambda g: optimizer.update(g, state)[0])
    assert_close(slopes(jnp.ones(2, jnp.bfloat16)), -0.5 * np.eye(2))
