"""An eight-device mesh, and lowering for accelerators."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from optax.contrib import MuonDimensionNumbers

import vcftrl
from tests.optimizers import (
    LONG_ENOUGH,
    ROWS,
    assert_close,
    assert_same_run,
    at,
    every_optimizer,
    example_params,
    main_optimizers,
    minimize,
    quick_on,
    random_grads,
    replay,
    slow,
    step,
)

pytestmark = pytest.mark.cpu_only

SPECS = {"cube": P("x", None, "y"), "twin": P(None, "x"), "row": P("y"), "shared": P()}
SHAPES = {"cube": (4, 6, 8), "twin": (4, 6, 8), "row": (12,), "shared": (3,)}
PARAMS = {name: np.full(shape, 0.5, np.float32) for name, shape in SHAPES.items()}
GRADS = jax.tree.map(lambda g: np.asarray(g) / 8, random_grads(PARAMS, LONG_ENOUGH))
ONE_A_DEVICE = [["2"], ["4"], ["2", "4"]]


def assert_sharded_like(state, params):
    checked = 0
    for path, leaf in jax.tree.leaves_with_path(state):
        param = params.get(getattr(path[-1], "key", None))
        if jax.tree_util.GetAttrKey("factors") in path:
            continue  # which have shapes of their own
        if param is None:
            assert leaf.size <= len(params)
        else:
            assert leaf.sharding.is_equivalent_to(param.sharding, leaf.ndim), path
            checked += 1
    assert checked >= len(params)


def assert_only_scalars_are_exchanged(hlo):
    assert not re.search("all-to-all|collective-permute|reduce-scatter", hlo)
    # A reduction with two results gathers one scalar from each device of the 2 × 4.
    for shapes in re.findall(r"= (.*?) all-gather(?:-start)?\(", hlo):
        for shape in re.findall(r"\[([\d,]*)\]", shapes):
            assert sorted(n for n in shape.split(",") if n != "1") in ONE_A_DEVICE
    reduced = re.findall(r"= (.*?) all-reduce(?:-start)?\(", hlo)
    assert reduced
    assert not [shapes for shapes in reduced if re.search(r"\[\d", shapes)]


@pytest.mark.parametrize("name", ["cube", "twin", "row"])
def test_gathering_a_leaf_does_not_pass_for_scalars(name):
    mesh = jax.make_mesh((2, 4), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
    leaf = jax.device_put(PARAMS[name], NamedSharding(mesh, SPECS[name]))
    gather = jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, P()))
    with pytest.raises(AssertionError, match=r"\['2', '4'\]"):
        assert_only_scalars_are_exchanged(gather.lower(leaf).compile().as_text())


@quick_on("coordinate-estimated", "parameter_free", "auto_kron", "constrained")
def test_parameters_sharded_on_explicit_axes(row):
    assert_a_sharded_run_is_the_plain_one(row, AxisType.Explicit)


@quick_on("global", "autotune")
def test_parameters_sharded_on_auto_axes(row):
    assert_a_sharded_run_is_the_plain_one(row, AxisType.Auto)


def assert_a_sharded_run_is_the_plain_one(row, axis_type):
    # Orthogonalizing amplifies the rounding of sums that are taken in another order.
    dtype = np.float64 if row is ROWS["auto_muon"] else np.float32
    with jax.enable_x64(dtype is np.float64):
        start, all_grads = jax.tree.map(dtype, (PARAMS, GRADS))
        compare_a_sharded_run(row, axis_type, start, all_grads)


def compare_a_sharded_run(row, axis_type, start, all_grads):
    mesh = jax.make_mesh((2, 4), ("x", "y"), axis_types=(axis_type,) * 2)
    specs = SPECS
    if row is ROWS["auto_kron"] and axis_type is AxisType.Auto:
        # It stacks these two, and the compiler would then split both along both axes.
        specs = SPECS | {"twin": SPECS["cube"]}
    shardings = {name: NamedSharding(mesh, spec) for name, spec in specs.items()}
    optimizer = row.averaged
    expected, expected_state = replay(optimizer, start, all_grads)
    grads = [
        jax.device_put(at(all_grads, index), shardings) for index in range(LONG_ENOUGH)
    ]

    with jax.set_mesh(mesh):
        params = jax.device_put(start, shardings)
        jitted = jax.jit(optimizer.init)(params)
        if row is ROWS["autotune"]:  # under jit, Optax's zeros lose auto-axis shardings
            jitted = jitted[0]._replace(base_state=None), jitted[1]
        assert_sharded_like(jitted, params)
        state = optimizer.init(params)
        assert_sharded_like(state, params)
        lowered = jax.jit(step, static_argnums=0).lower(
            optimizer, params, state, grads[0]
        )
        compiled = lowered.compile()
        if row not in (ROWS["auto_muon"], ROWS["auto_kron"]):  # multiply matrices
            assert_only_scalars_are_exchanged(compiled.as_text())
        for grad in grads:
            params, state = jax.block_until_ready(compiled(params, state, grad))
        assert_sharded_like(state, params)
        report = vcftrl.diagnostics(state)

    assert_same_run(params, at(expected, -1), start)
    assert_close(report, vcftrl.diagnostics(expected_state))
    assert_close(vcftrl.averaged_params(state), vcftrl.averaged_params(expected_state))


@quick_on("constrained", "autotune")
@pytest.mark.parametrize("axis_type", [slow(AxisType.Auto), AxisType.Explicit])
def test_mixed_dtypes_with_no_mesh_set(row, axis_type):
    mesh = jax.make_mesh((8,), ("x",), axis_types=(axis_type,))
    plain = {dtype: jnp.ones((8, 2), dtype) for dtype in ("bfloat16", "complex64")}
    grads = at(random_grads(plain), 0)
    params, sharded_grads = jax.device_put((plain, grads), NamedSharding(mesh, P("x")))
    optimizer = row()
    state = optimizer.init(params)
    assert_sharded_like(state, params)
    updates, _ = optimizer.update(sharded_grads, state, params)
    expected, _ = optimizer.update(grads, optimizer.init(plain), plain)
    assert_close(updates, expected, atol=0)


@quick_on("global", "auto_kron")
def test_replicated_weights_with_a_sharded_state(row):
    mesh = jax.make_mesh((2, 4), ("x", "y"), axis_types=(AxisType.Explicit,) * 2)
    plain = {dtype: jnp.full((4, 8), 0.5, dtype) for dtype in ("float32", "bfloat16")}
    grads = random_grads(plain, LONG_ENOUGH)
    optimizer = row.averaged

    @jax.jit
    def train(params, state, grads):
        return jax.lax.scan(
            lambda carry, grad: (step(optimizer, *carry, grad), None),
            (params, state),
            grads,
        )[0]

    with jax.set_mesh(mesh):
        split = jax.device_put(plain, P("x", "y"))
        params, replicated_grads = jax.device_put((plain, grads), P())
        params, state = train(params, optimizer.init(split), replicated_grads)
    assert_sharded_like(state, split)
    assert all(leaf.sharding.is_fully_replicated for leaf in params.values())
    assert_same_run(params, at(replay(optimizer, plain, grads)[0], -1), plain)


@pytest.mark.parametrize("shape", [(64, 48), (2**31, 2), (2, 2**32)])
def test_no_device_holds_a_whole_half_precision_leaf(shape):
    mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(AxisType.Explicit,) * 2)
    sharding = NamedSharding(mesh, P("x", "y"))
    leaf = jax.ShapeDtypeStruct(shape, jnp.bfloat16, sharding=sharding)
    optimizer = ROWS["quadratic"]()
    with jax.set_mesh(mesh):
        state = jax.eval_shape(optimizer.init, leaf)
        program = str(jax.make_jaxpr(optimizer.update)(leaf, state, leaf))
    assert f"u32[{shape[0]}@x,{shape[1]}@y]" in program
    assert f"[{shape[0]},{shape[1]}]" not in program


@quick_on("global", "autotune")
def test_data_parallel_shard_map(row):
    mesh = jax.make_mesh((8,), ("data",), axis_types=(AxisType.Auto,))
    data = np.random.default_rng(0).normal(1, 1, size=(32, 2)).astype(np.float32)
    optimizer, params = row.averaged, example_params()
    if row is ROWS["auto_kron"]:
        # With no noise, it amplifies rounding along the direction that 2 × 3 lacks.
        params["w"] = params["w"][:, :2]
    # Just enough to move: over many steps the order of summation steers a run.
    steps = 12 if row.is_recipe else 5

    def loss(params, batch):
        return jnp.mean(jnp.tanh(batch @ params["w"]) ** 2) + jnp.mean(
            batch * params["b"]
        )

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(P(), P("data")), out_specs=P())
    def train(params, batch):
        return minimize(
            optimizer,
            lambda p: jax.lax.pmean(loss(p, batch), "data"),
            params,
            steps,
        )[0]

    expected, _ = minimize(optimizer, lambda p: loss(p, data), params, steps)
    assert_same_run(train(params, data), expected, params)


@quick_on("global", "auto_kron")
def test_shard_map_over_the_data_axis_alone_sees_whole_leaves(row):
    mesh = jax.make_mesh((2, 4), ("data", "model"), axis_types=(AxisType.Explicit,) * 2)
    optimizer, plain = row(), {"w": np.full((4, 8), 0.5, np.float32)}
    grads = random_grads(plain, 2)

    def first_update(params, grads):
        mean = jax.tree.map(lambda g: jax.lax.pmean(g[0], "data"), grads)
        return optimizer.update(mean, optimizer.init(params), params)[0]

    specs = {"in_specs": (P(), P("data")), "out_specs": P(), "axis_names": {"data"}}
    with jax.set_mesh(mesh):
        updates = jax.jit(jax.shard_map(first_update, **specs))(
            jax.device_put(plain, P(None, "model")),
            jax.device_put(grads, P("data", None, "model")),
        )
    mean = {"w": grads["w"].mean(0)}
    expected, _ = optimizer.update(mean, optimizer.init(plain), plain)
    assert_same_run(updates, expected, {"w": 0}, rtol=1e-3, atol=1e-10)


def test_a_kernel_split_inside_shard_map_is_orthogonalized_shard_by_shard():
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    optimizer, grad = ROWS["auto_muon"](), at(random_grads(np.zeros((4, 8), "f")), 0)

    def direction(grad):
        update, state = optimizer.update(grad, optimizer.init(grad), grad)
        return update / vcftrl.learning_rate(state)

    spec = P(None, "x")
    found = jax.jit(jax.shard_map(direction, mesh=mesh, in_specs=spec, out_specs=spec))
    muon = optax.contrib.scale_by_muon(weight_dimension_numbers=MuonDimensionNumbers())
    halves = [muon.update(half, muon.init(half))[0] for half in np.split(grad, 2, 1)]
    assert_close(found(grad), -0.2 * 4**0.5 * np.hstack(halves), atol=1e-4)


def test_parameters_split_inside_shard_map_are_a_block_a_shard():
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))
    optimizer, params = vcftrl.vcftrl(1.0), jnp.zeros(16)
    grads = at(random_grads(params), 0)

    @jax.shard_map(mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    def first_update(params, grads):
        return optimizer.update(grads, optimizer.init(params))[0]

    by_leaf = vcftrl.vcftrl(1.0, blocks="leaf")
    expected, _ = by_leaf.update(
        jnp.split(grads, 8), by_leaf.init(jnp.split(params, 8))
    )
    assert_close(jax.jit(first_update)(params, grads), jnp.concatenate(expected))


def test_auto_inside_shard_map_learns_a_step_size_a_shard():
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    optimizer, params = vcftrl.auto(), {"split": jnp.zeros(4), "whole": jnp.zeros(3)}
    grads = at(random_grads(params), 0)

    def train(params, grads):
        carry = params, optimizer.init(params)
        for _ in range(2):
            carry = step(optimizer, *carry, grads)
        return optimizer.update(grads, carry[1], carry[0])[0]["split"]

    specs = {"split": P("x"), "whole": P()}
    sharded = jax.shard_map(train, mesh=mesh, in_specs=(specs,) * 2, out_specs=P("x"))
    halves = [tree | {"split": tree["split"][:2]} for tree in (params, grads)]
    assert_close(jax.jit(sharded)(params, grads)[:2], train(*halves), atol=0)


@every_optimizer
@pytest.mark.parametrize("platform", ["cuda", slow("tpu")])
def test_lowers_for_accelerators(x64, row, platform):
    """With x64 on, since without it no float64 could appear."""
    optimizer = row.averaged
    params = {"w": jnp.ones((4, 4), jnp.bfloat16), "b": jnp.ones(4, jnp.float32)}
    export = jax.export.export(jax.jit(optimizer.update), platforms=[platform])
    module = export(params, optimizer.init(params), params).mlir_module()
    assert "stablehlo.multiply" in module
    assert not re.findall(
        r"custom_call|stablehlo\.(?:send|recv|infeed|outfeed)", module
    )
    assert not re.findall(r".*f64>.*", module)


# Each has a shape of its own, since a cached trace would compute nothing.
@every_optimizer
def test_tracing_moves_nothing_to_or_from_a_device(row):
    optimizer, params = row(), {"w": jnp.ones((7, 3))}
    state = optimizer.init(params)
    with jax.transfer_guard("disallow"):
        updates, _ = jax.jit(optimizer.update)(params, state, params)
    assert np.all(updates["w"] < 0)


@main_optimizers
def test_lowers_for_a_mesh_of_tpus_that_are_not_here(row):
    mesh = AbstractMesh((16,), ("x",), axis_types=(AxisType.Explicit,))
    sharding = NamedSharding(mesh, P("x"))
    params = {"w": jax.ShapeDtypeStruct((32, 3), jnp.float32, sharding=sharding)}

    def first_step(params):
        return step(row(), params, row().init(params), params)

    with jax.sharding.use_abstract_mesh(mesh):
        lowered = jax.jit(first_step).trace(params).lower(lowering_platforms=("tpu",))
    assert "num_partitions = 16" in lowered.as_text()
