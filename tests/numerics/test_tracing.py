"""What is traced, and how often it is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import reference
from tests.optimizers import (
    ROWS,
    assert_close,
    at,
    example_params,
    random_grads,
    replay,
    step,
    sweep,
)
from vcftrl.regularizers import linearithmic, quadratic

inject = optax.inject_hyperparams
REBUILT = {name: inject(row.factory)(**row.arguments) for name, row in ROWS.items()} | {
    "new schedule": inject(lambda a: vcftrl.vcftrl(1.0, schedule=lambda t: a))(0.5),
    "new quadratic": inject(lambda s: vcftrl.rescaled_ftrl(quadratic(s), 0.1))(2.0),
    "new linearithmic": inject(lambda e: vcftrl.rescaled_ftrl(linearithmic(e), 0.1))(
        2.0
    ),
    "average": inject(vcftrl.track_average)(weights=2.0),
}


@pytest.mark.parametrize("optimizer", sweep(REBUILT))
def test_eager_rebuilds_do_not_compile_again(optimizer, caplog):
    params = example_params()
    grads = at(random_grads(params), 0)

    def compilations(params, state):
        caplog.clear()
        with jax.log_compiles():
            result = step(optimizer, params, state, grads)
        return sum("Compiling" in line for line in caplog.messages), result

    jax.clear_caches()  # or cached scalar operations would hide a missing jit
    first, (params, state) = compilations(params, optimizer.init(params))
    assert 0 < first < 20  # one for the update; the rest are Optax's own operations
    for name, value in state.hyperparams.items():
        state.hyperparams[name] = value * value.dtype.type(0.99)
    assert compilations(params, state)[0] == 0


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("grad_bound", [0.5, 3.0]),
        ("alpha", [0.51, 1.0]),
        ("schedule", [0.0, 0.4]),
        ("initial_scale", [0.01, 5.0]),
    ],
)
def test_vmap_over_an_argument(name, values):
    grads = random_grads(jnp.zeros(3))

    def run(value):
        optimizer = vcftrl.vcftrl(**{"grad_bound": 1.0, name: value})
        return replay.__wrapped__(optimizer, jnp.zeros(3), grads)[0]

    expected = [
        reference.offsets(grads, **{"grad_bound": 1.0, name: v}) for v in values
    ]
    assert_close(jax.vmap(run)(jnp.array(values)), np.array(expected))


@pytest.mark.parametrize("blocks", ["global", "coordinate"])
def test_a_changing_initial_scale_rescales_the_whole_offset(blocks):
    scales, grads = np.linspace(1, 0.5, 6), random_grads(jnp.zeros(()))
    optimizer = inject(vcftrl.vcftrl)(
        1.0, blocks=blocks, initial_scale=optax.linear_schedule(1.0, 0.5, 5)
    )
    path, _ = replay(optimizer, jnp.zeros(()), grads)
    assert_close(path, scales * reference.offsets(grads, 1.0))
