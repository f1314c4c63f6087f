"""What one step of `constrained` does."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from optax import projections

import vcftrl
from tests.optimizers import (
    assert_close,
    assert_equal,
    assert_same_run,
    at,
    example_params,
    minimize,
    random_grads,
    replay,
    step,
)
from tests.wrappers.constrained import sets

ORTHANT = projections.projection_non_negative


def spy():
    """Moves z to `destination`, and keeps the gradient and the point that it saw."""

    def update(grads, state, params, *, destination):
        return destination - params, (grads, params)

    return optax.GradientTransformationExtraArgs(lambda x: (x, x), update)


def shown_at(projection, start, free, grad):
    """Returns x, and the g̃ and z that the inner optimizer sees, once z is `free`."""
    optimizer = vcftrl.constrained(spy(), projection)
    state = optimizer.init(start)
    update, state = optimizer.update(grad, state, start, destination=free)
    x = optax.apply_updates(start, update)
    return x, *optimizer.update(grad, state, x, destination=free)[1].inner_state


def test_reference_values(x64):
    low, high = jnp.array([0.97, -2]), jnp.array([2, -0.95])
    optimizer = vcftrl.constrained(
        vcftrl.vcftrl(2.0, 0.75), lambda x: projections.projection_box(x, low, high)
    )
    grads = jnp.array([[1.2, -1.6], [2, 0], [-1.6, 1.2]])
    path, state = replay(optimizer, jnp.array([1.0, -1.0]), grads)
    free = np.array([0.9631962413, -0.9823650198])
    assert_close(path[-1] + state.overhang, free, rtol=0, atol=1e-10)
    assert_close(path[-1], np.array([0.97, free[1]]), rtol=0, atol=1e-10)
    assert_close(vcftrl.diagnostics(state).distance, np.linalg.norm(free - [1, -1]))


vectors = arrays(float, sets.DIMENSION, elements=st.floats(-3, 3, width=32))


@pytest.mark.parametrize("name", sets.PROJECTIONS)
def test_lemma_a(x64, name):
    project = jax.jit(sets.PROJECTIONS[name])
    observe = jax.jit(lambda *arguments: shown_at(project, *arguments))

    @given(vectors, vectors, vectors, st.sampled_from([0, 1e-15, 1e-6, 1]))
    def check(point, grad, other, share_outside):
        nearest, u = project(point), project(other)
        free = nearest + share_outside * (point - nearest)
        x, shown, z = map(np.asarray, observe(np.float64(sets.START), free, grad))
        assert_close(z, free, rtol=0, atol=1e-14)
        assert np.linalg.norm(shown) <= np.linalg.norm(grad) * (1 + 1e-14)
        assert grad @ (x - u) <= shown @ (x - u) + 1e-7
        assert shown @ (x - u) <= shown @ (z - u) + 1e-7

    check()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("dimension", [2, 20, 5000])
def test_on_the_simplex_rounding_is_no_direction_but_a_small_step_is(dtype, dimension):
    rng = np.random.default_rng(0)
    points = rng.dirichlet(np.ones(dimension), 100)
    grads = rng.normal(size=points.shape)
    grads -= grads.mean(1, keepdims=True) + 1  # pushes off the simplex's plane
    small_step = {"float32": 3e-5, "float64": 1e-11}[dtype]
    lift = small_step * np.linalg.norm(points, axis=1, keepdims=True) / dimension**0.5

    with jax.enable_x64(dtype == "float64"):
        observe = jax.jit(
            jax.vmap(lambda *a: shown_at(projections.projection_simplex, *a))
        )
        points, lifted, grads = (
            x.astype(dtype) for x in (points, points + lift, grads)
        )
        x, shown, z = observe(points, points, grads)
        assert np.any(x != z)
        assert_equal(shown, grads)
        _, shown, _ = observe(points, lifted, grads)
    errors = np.linalg.norm(np.asarray(shown) - (grads + 1), axis=1) / np.linalg.norm(
        grads, axis=1
    )
    assert errors.max() < 0.02


def test_a_reversed_gradient_soon_releases_a_stuck_point():
    grads = jnp.where(jnp.arange(10_100) < 10_000, -1.0, 1.0)
    optimizer = vcftrl.constrained(vcftrl.vcftrl(1.0), lambda x: jnp.clip(x, -1, 1))
    path, _ = replay(optimizer, jnp.zeros(()), grads)
    assert_equal(path[100:10_000], 1)
    assert path[10_040] < 0.99


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("first_grad", [1.0, 0.0, np.nan])
def test_an_infeasible_start_is_projected_and_then_forgotten(dtype, first_grad):
    optimizer = vcftrl.constrained(optax.sgd(0.125), ORTHANT)
    grads = jnp.array([[first_grad, 0], [-1, -1], [-1, -1]], dtype)
    path, _ = replay(optimizer, jnp.array([-1000, 2], dtype), grads)
    assert_equal(path, np.array([[0, 2], [0.125, 2.125], [0.25, 2.25]]))


@pytest.mark.parametrize("inner", [vcftrl.vcftrl(None), optax.adam(0.01)])
@pytest.mark.parametrize(
    ("start", "dtype", "steps_to_enter"), [(-100, "float32", 1), (-1e4, "bfloat16", 2)]
)
def test_a_gradient_from_outside_leaves_no_trace(inner, start, dtype, steps_to_enter):
    optimizer = vcftrl.constrained(inner, lambda x: jnp.clip(x, -1, 1))

    def end(x, steps):
        return minimize(
            optimizer, lambda x: (x - 0.5) ** 2 / 2, jnp.array(x, dtype), steps
        )

    x, state = end(start, 2000)
    assert_close(x, 0.5, rtol=0, atol=4e-3)
    assert state.dropped_steps == steps_to_enter
    assert_equal(end(start, 20 + steps_to_enter)[0], end(-1, 20)[0])


def test_a_projection_that_never_rests_does_not_stall_the_optimizer():
    warming_up = optax.sgd(optax.linear_schedule(0, 0.5, 20))
    optimizer = vcftrl.constrained(warming_up, lambda x: 0.999 * x.clip(-1, 1))
    x, _ = minimize(optimizer, lambda x: (x - 0.1) ** 2, jnp.array(0.5), 60)
    assert_close(x, 0.1, rtol=0, atol=0.002)


@pytest.mark.parametrize("name", ["l1", "l2", "simplex"])
def test_a_run_that_starts_at_the_optimum_on_a_boundary_stays(name):
    project = sets.PROJECTIONS[name]
    optimizer = vcftrl.constrained(vcftrl.vcftrl(None, outliers=1), project)

    def moved(target):
        best = project(target)
        return (
            minimize(optimizer, lambda x: jnp.sum((x - target) ** 2), best, 5)[0] - best
        )

    targets = 3 * np.random.default_rng(0).normal(size=(50, sets.DIMENSION))
    assert_close(jax.jit(jax.vmap(moved))(targets), 0, atol=1e-5)


def test_a_small_gradient_beside_a_large_refused_one_is_no_residue():
    grad = jnp.array([1.0, 1e-9])
    _, shown, _ = shown_at(ORTHANT, jnp.array([0.0, 1]), jnp.array([-0.1, 1]), grad)
    assert_close(shown, np.array([0, 1e-9]), atol=0)


def test_inject_hyperparams_needs_a_static_projection():
    arguments, params = (optax.sgd(1.0), ORTHANT), jnp.ones(2)
    with pytest.raises(TypeError, match="static_args='projection'"):
        jax.jit(optax.inject_hyperparams(vcftrl.constrained)(*arguments).init)(params)
    optimizer = optax.inject_hyperparams(vcftrl.constrained, "projection")(*arguments)
    x, _ = step(optimizer, params, optimizer.init(params), jnp.array([3, 0.5]))
    assert_equal(x, np.array([0, 0.5]))


def test_auto_finds_its_step_size_from_an_infeasible_start():
    optimizer = vcftrl.constrained(vcftrl.auto(1000), projections.projection_simplex)

    def body(carry, _):
        return step(optimizer, *carry, sets.gradient(carry[0])), None

    start = 100.0 * jnp.arange(sets.DIMENSION)
    (end, _), _ = jax.lax.scan(body, (start, optimizer.init(start)), length=1000)
    assert_close(end, sets.minimizer("simplex"), rtol=0, atol=2e-3)


@pytest.mark.parametrize("inner", [optax.adam(0.1), vcftrl.auto(100)])
def test_a_constraint_that_never_binds_changes_nothing(inner):
    params = example_params()
    grads = random_grads(params, 30)
    optimizer = vcftrl.constrained(
        inner, lambda x: projections.projection_l2_ball(x, 99)
    )
    path, state = replay(optimizer, params, grads)
    expected, inner_state = replay(inner, params, grads)
    assert_same_run(path, expected, params)
    assert optax.tree.size(state) == optax.tree.size((inner_state, params)) + 2


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e20])
def test_a_bad_gradient_leaves_no_trace_in_an_optax_optimizer(bad):
    optimizer = vcftrl.constrained(optax.adam(0.1), projections.projection_simplex)
    grads = random_grads(sets.START, 20)
    path, state = replay(optimizer, sets.START, jnp.insert(grads, 9, bad, axis=0))
    assert_equal(path[9], path[8])
    assert_equal(np.delete(path, 9, axis=0), replay(optimizer, sets.START, grads)[0])
    assert state.dropped_steps == 1


def test_a_bad_gradient_stops_every_block_and_spoils_no_link_of_a_chain():
    ours = vcftrl.vcftrl(1.0, blocks="coordinate")
    inner = optax.chain(optax.clip(1.0), optax.ema(0.5), ours)
    grads = -jnp.ones((3, 2)).at[1, 0].set(jnp.inf)
    path, state = replay(vcftrl.constrained(inner, ORTHANT), jnp.ones(2), grads)
    assert_equal(path[1], path[0])
    assert np.all(path[2] > path[1])
    report = vcftrl.diagnostics(state)
    assert (report.step, report.skipped_steps) == (3, 1)


@pytest.mark.parametrize(
    ("inner", "projection", "dtype"),
    [
        (optax.sgd(jnp.inf), ORTHANT, "float32"),
        (optax.sgd(1e5), ORTHANT, "float16"),
        (optax.sgd(0.0), projections.projection_l2_sphere, "float32"),
    ],
)
def test_a_step_to_no_finite_point_is_dropped(inner, projection, dtype):
    optimizer = vcftrl.constrained(inner, projection)
    path, state = replay(optimizer, jnp.zeros(2, dtype), -jnp.ones((1, 2), dtype))
    assert_equal(path, 0)
    assert state.dropped_steps == 1


@pytest.mark.parametrize(
    ("dtype", "floor"), [("bfloat16", 2**-17), ("float32", 2**-33)]
)
def test_a_tiny_floor_is_neither_overshot_nor_missed(dtype, floor):
    optimizer = vcftrl.constrained(optax.sgd(4.0), lambda x: jnp.maximum(x, floor))
    grads = jnp.tile(jnp.array([1, 0], dtype), (3, 1))
    path, _ = replay(optimizer, jnp.ones(2, dtype), grads)
    assert path.min() == path[-1, 0] == floor
    # At 0 the gradient of a logarithm or a root is not finite.
    path, _ = replay(optimizer, jnp.array([0, 1], dtype), grads * jnp.inf)
    assert_equal(path[0], np.array([floor, 1]))


def test_a_start_whose_norm_overflows():
    optimizer = vcftrl.constrained(optax.sgd(0.5), projections.projection_hypercube)
    path, _ = replay(optimizer, jnp.array([-1e20]), jnp.array([[-1e20], [-1]]))
    assert_equal(path[:, 0], np.array([0, 0.5]))


def test_a_large_free_leaf_does_not_delay_the_release_of_a_small_one():
    optimizer = vcftrl.constrained(optax.sgd(0.125), lambda p: [ORTHANT(p[0]), p[1]])
    grads = [jnp.array([1.0] * 50 + [-1] * 2), jnp.zeros(52)]
    path, _ = replay(optimizer, [jnp.zeros(()), jnp.array(1e7)], grads)
    assert path[0][-1] == 0.125


@pytest.mark.parametrize("build", [optax.lbfgs, optax.contrib.schedule_free_sgd])
def test_an_optimizer_that_would_take_z_for_the_parameters(build):
    with pytest.raises(ValueError, match="Use an optimizer with neither"):
        vcftrl.constrained(build(), ORTHANT).init(jnp.ones(2))


def test_a_state_for_half_precision_is_not_read_as_floats():
    optimizer, params = vcftrl.constrained(optax.sgd(1.0), ORTHANT), jnp.ones(2)
    saved = optimizer.init(params.astype(jnp.bfloat16))
    with pytest.raises(ValueError, match="uint32 at overhang, where like has float32"):
        vcftrl.upgrade_state(saved, optimizer.init(params), params)


def test_a_step_projects_once_and_may_edit_its_argument():
    calls = []

    def project(params):
        calls.append(None)
        params["w"] = ORTHANT(params["w"])
        return params

    optimizer, params = vcftrl.constrained(optax.sgd(1.0), project), example_params()
    grads = at(random_grads(params), 0)
    new, _ = step(optimizer, params, optimizer.init(params), grads)
    assert len(calls) == 1
    assert_close(new["w"], np.maximum(params["w"] - grads["w"], 0))
    assert_close(new["b"], params["b"] - grads["b"])


@pytest.mark.parametrize(
    ("projection", "message"),
    [
        (lambda p: p | {"b": p["b"][:1]}, "params['b'] went from (2,) to (1,)"),
        (lambda p: {"w": p["w"]}, "params['b'] went from (2,) to absent"),
        (lambda p: p | {"b": 1j * p["b"]}, "from (2,) to complex (2,)"),
        (lambda p: None, "params['w'] went from (2, 3) to absent"),
        (lambda p: p | {"c": None}, "became PyTreeDef"),
        (lambda p: p | {"b": p["b"] > 0}, "projection(params)['b'] has dtype bool"),
    ],
)
def test_a_projection_that_changes_the_tree(projection, message):
    optimizer, params = vcftrl.constrained(optax.sgd(1.0), projection), example_params()
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        optimizer.update(params, optimizer.init(params), params)


def test_missing_params_and_swapped_arguments():
    optimizer = vcftrl.constrained(optax.sgd(1.0), ORTHANT)
    with pytest.raises(ValueError, match="constrained needs params"):
        optimizer.update(1.0, optimizer.init(1.0))
    with pytest.raises(TypeError, match=r"^optimizer must be an Optax optimizer"):
        vcftrl.constrained(ORTHANT, optax.sgd(1.0))
    with pytest.raises(TypeError, match=r"^projection must be a function"):
        vcftrl.constrained(optax.sgd(1.0), (0, 1))
