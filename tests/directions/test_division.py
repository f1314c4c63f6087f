"""How the work is divided among steps, and among devices."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vcftrl
from tests import compiler
from tests.optimizers import assert_same_run, at, random_grads, slow, step
from tests.pages import ROOT
from vcftrl._directions._whitening import _factors

pytestmark = pytest.mark.cpu_only

OPTIMIZER = vcftrl.auto_kron(1000, matrices=True)
# A stack that eight devices divide, and one that they divide once it is padded.
SHAPES = [(128, 128)] * 8 + [(128, 512), (512, 128)] * 3 + [(512, 128)]


def operations(compiled):
    return compiled.cost_analysis()["flops"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "axis_type", "specs"),
    [
        ((8,), AxisType.Auto, [P("x"), P(None, "x")]),
        ((8,), AxisType.Explicit, [P("x"), P(None, "x")]),
        ((2, 4), AxisType.Auto, [P("x", "y"), P("y", "x")]),
    ],
)
def test_each_of_eight_devices_has_its_share(sizes, axis_type, specs):
    plain = [np.zeros(shape, np.float32) for shape in SHAPES]
    grads = random_grads(plain, 3)
    names = ("x", "y")[: len(sizes)]
    mesh = jax.make_mesh(sizes, names, axis_types=(axis_type,) * len(sizes))
    shardings = [NamedSharding(mesh, specs[i % 2]) for i in range(len(plain))]

    def run(place):
        carry = place(plain), jax.jit(OPTIMIZER.init)(place(plain))
        lowered = jax.jit(step, static_argnums=0).lower(OPTIMIZER, *carry, carry[0])
        compiled = lowered.compile(compiler.AS_FOR_USERS)
        for index in range(3):
            carry = jax.block_until_ready(compiled(*carry, place(at(grads, index))))
        held = sum(x.addressable_data(0).nbytes for x in jax.tree.leaves(carry[1]))
        return carry[0], operations(compiled), held

    expected, all_operations, all_bytes = run(jax.device_put)
    with jax.set_mesh(mesh):
        found, own_operations, own_bytes = run(lambda x: jax.device_put(x, shardings))
    assert own_operations < 1.5 / 8 * all_operations
    assert own_bytes < 1.5 / 8 * all_bytes
    assert_same_run(found, expected, plain, rtol=1e-3, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "cases"), [(0, 4), (1, 30)])
def test_shardings_last_and_temporaries_are_shared_on_any_mesh(seed, cases):
    command = [sys.executable, "-m", "tests.directions.layouts", str(seed), str(cases)]
    subprocess.run(command, cwd=ROOT, check=True, timeout=1200)


def test_seeds_on_devices_of_their_own_exchange_no_matrix():
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))
    with jax.set_mesh(mesh):
        params = jax.device_put(np.ones((8, 16, 8), np.float32), P("x"))
        state = jax.jit(jax.vmap(OPTIMIZER.init))(params)
        lowered = jax.jit(jax.vmap(OPTIMIZER.update)).lower(params, state, params)
        text = lowered.compile().as_text()
    assert "all-to-all" not in text
    assert "all-gather" not in text


@pytest.mark.parametrize("mapping", ["vmap", "shard_map"])
def test_a_nudge_that_is_not_due_is_not_computed(mapping, monkeypatch):
    calls, nudged = [], _factors.nudged

    def counted(stack, side, *arguments):
        jax.debug.callback(lambda: calls.append(side))
        return nudged(stack, side, *arguments)

    def eight_late_steps(params, samples):
        state = optax.tree.set(OPTIMIZER.init(params), samples=samples[0])
        return jax.lax.fori_loop(
            0, 8, lambda _, carry: step(OPTIMIZER, *carry, params), (params, state)
        )[0]

    monkeypatch.setattr(_factors, "nudged", counted)
    # No other test has this shape, so no trace is shared.
    params, samples = jnp.ones((2, 11, 7)), jnp.full((2, 1), 100)
    mapped, programs = jax.vmap(eight_late_steps), 1
    if mapping == "shard_map":
        mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
        specs = {"in_specs": P("x"), "out_specs": P("x"), "check_vma": False}
        mapped, programs = jax.shard_map(eight_late_steps, mesh=mesh, **specs), 2
        params, samples = params.reshape(22, 7), samples.ravel()
    jax.block_until_ready(jax.jit(mapped)(params, samples))
    jax.effects_barrier()
    assert sorted(calls) == [0] * 2 * programs + [1] * 2 * programs


@pytest.mark.parametrize("layers", [slow(8), 3])
@pytest.mark.parametrize("recipe", [OPTIMIZER, slow(vcftrl.auto_muon(matrices=True))])
def test_plain_data_parallelism_under_in_shardings(recipe, layers):
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))
    whole, by_rows = NamedSharding(mesh, P()), NamedSharding(mesh, P("x"))

    def train(params, state, batch):
        def loss(params):
            x, _ = jax.lax.scan(
                lambda x, w: (jnp.tanh(x @ w), None), batch, params["w"]
            )
            return jnp.mean(x**2)

        return step(recipe, params, state, jax.grad(loss)(params))

    rng = np.random.default_rng(0)
    start = {"w": np.float32(rng.normal(size=(layers, 16, 16)) / 4)}
    batch = np.float32(rng.normal(size=(32, 16)))
    plain = start, recipe.init(start)
    carry = jax.device_put(plain, whole)
    sharded = jax.jit(train, in_shardings=(whole, whole, by_rows))
    for _ in range(2):
        carry = jax.block_until_ready(sharded(*carry, batch))
        plain = jax.jit(train)(*plain, batch)
    assert_same_run(carry[0], plain[0], start, rtol=0, atol=1e-6)
