"""`parameter_free`: its formulas, Theorem D's inequality, and fits that go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vcftrl
from tests import reference
from tests.optimizers import (
    assert_close,
    assert_equal,
    assert_same_run,
    minimize,
    random_grads,
    replay,
    step,
)
from tests.packages import need
from tests.paper.test_outliers import freak_factors, gaps
from vcftrl import experiments, theory

both_horizons = pytest.mark.parametrize("total_steps", [None, 300])


def uneven_grads(steps=300):
    """Of many scales, sparse in places, with a freak, and with a drift that turns."""
    rng = np.random.default_rng(0)
    drift = np.where(np.arange(steps) < 60, 0.7, -0.1)[:, None]
    grads = (drift + rng.normal(size=(steps, 5))) * [1, 1e-4, 30, 1, 1]
    grads[:, 3] *= rng.random(steps) < 0.2
    grads[:20, 4] = grads[150:, 4] = grads[90] = 0
    grads[40] *= 1e6
    return grads


@both_horizons
@pytest.mark.rounding
def test_matches_the_transcription(x64, total_steps):
    grads, scales = uneven_grads(), {"a": 0.5, "b": 3.0}
    optimizer = vcftrl.parameter_free(total_steps, initial_scale=scales)
    start = {"a": jnp.zeros(2), "b": [jnp.zeros(2), jnp.zeros(1)]}
    tree = {"a": grads[:, :2], "b": [grads[:, 2:4], grads[:, 4:]]}
    path, state = replay(optimizer, start, tree)
    expected = reference.parameter_free(grads, total_steps, np.repeat([0.5, 3], [2, 3]))
    assert_same_run(np.hstack(jax.tree.leaves(path)), expected, 0, 1e-8, 1e-9)
    assert_close(vcftrl.diagnostics(state).distance, np.linalg.norm(expected[-1]))


@pytest.mark.rounding
def test_float32_stays_near_float64():
    grads = np.float32(uneven_grads())
    path, _ = replay(vcftrl.parameter_free(), jnp.zeros(5), grads)
    expected = reference.parameter_free(grads)
    assert_close(path, expected, rtol=0, atol=1e-4 * np.abs(expected).max())


# Each picks a gradient from the offset, the step number and the drawn noise.
ADVERSARIES = [
    lambda z, t, noise: noise,
    lambda z, t, noise: noise * (noise > 0.5),
    lambda z, t, noise: noise**7,
    lambda z, t, noise: 1e3 * z + 1e-3 * noise,  # always takes the bet's other side
    lambda z, t, noise: np.sign(z + noise / 99) * (-1 if t % 13 < 11 else 1e3),  # lures
    lambda z, t, noise: (-1.5) ** t + noise,  # outgrows every bound
    lambda z, t, noise: 0.8**t * np.sign(z + noise / 99),
]


@given(
    st.sampled_from(ADVERSARIES),
    st.integers(0, 2**31),
    st.sampled_from([None, 60]),
    st.sampled_from([0, 0.1, 100]),
)
def test_the_inequality_of_theorem_d(adversary, seed, total_steps, reach):
    """On the transcription, which the first test ties to the optimizer."""
    rng, run = np.random.default_rng(seed), reference.ParameterFree(3, total_steps)
    u, gamma = reach * rng.normal(size=3), 3 * (288 if total_steps else 72)
    regret = theory.psi(2 * abs(u), np.sqrt(4 + gamma), np.log(1 + gamma / 4))

    def potentials():
        v = [
            x.potential - x.theta * u_i
            for x, u_i in zip(run.coordinates, u, strict=True)
        ]
        v, big_u = np.array(v) + regret / 2, run.length.potential
        return v, big_u, run.m @ v + run.big_h * big_u

    for t in range(60):
        (v, big_u, before), z, m, h = potentials(), run.offset, run.m.copy(), run.big_h
        g = adversary(z, t, rng.normal(size=3))
        a, forgetting = run.feed(g)
        e = np.maximum(abs(g) - forgetting * m, 0)
        e_0 = run.big_h - forgetting * h + e.sum() / run.kappa**2
        bound = before - a * g @ (z - u) + e @ (v + abs(u)) + e_0 * big_u
        assert potentials()[2] <= bound + 1e-12 * abs(bound)
        assert np.all(v >= [abs(x.offset) for x in run.coordinates])
        assert abs(run.y).max() <= 1.5 / run.kappa**2


@pytest.mark.parametrize(
    "problem",
    [experiments.terraces(100), experiments.cauchy(10)],
    ids=["terraces", "cauchy"],
)
def test_the_last_iterate_closes_in_on_coherent_functions(problem):
    options = {"seeds": 8, "records": [1000, 30_000], "devices": jax.devices()[:1]}
    result = experiments.run(problem, vcftrl.parameter_free(), 30_000, **options)
    early, late = result.last.distance.mean(axis=0)
    assert late < min(early / 2, problem.distance / 20)


def test_the_scale_of_the_loss_does_not_matter():
    grads, optimizer = random_grads(jnp.zeros(3), 50), vcftrl.parameter_free()
    expected, _ = replay(optimizer, jnp.zeros(3), grads)
    for scale in (2.0**-40, 2.0**40):
        assert_same_run(replay(optimizer, jnp.zeros(3), scale * grads)[0], expected, 0)


def test_the_first_steps_are_as_small_as_the_docstring_says():
    grads = np.tile(np.float32([1, 1e-3]), (9, 1))
    path, _ = replay(vcftrl.parameter_free(initial_scale=2.0), jnp.zeros(2), grads)
    steps = abs(np.diff(path, axis=0, prepend=0)) / 2
    assert steps[:4].max() < 1e-3 < steps.max()


def test_nothing_moves_after_the_horizon():
    path, state = replay(vcftrl.parameter_free(20), jnp.zeros(5), uneven_grads(100))
    assert_same_run(path[-1], path[19], 0, rtol=0, atol=0)
    assert vcftrl.learning_rate(state) == 0


@pytest.mark.parametrize("total_steps", [None, 5000])
def test_up_to_three_freak_gradients_at_any_steps(total_steps):
    clean, *spoiled = gaps(vcftrl.parameter_free(total_steps), freak_factors())
    assert clean < (0.02 if total_steps else 0.3)
    assert max(spoiled) < 3 * clean


def test_a_large_gradient_that_recurs_is_not_clipped_for_long():
    """The pulls have mean 0. Without the large ones, the gap's limit would be 0.25."""
    pulls = np.where(np.arange(20_000) % 50 == 25, 29.4, -0.6).astype(np.float32)
    factors = np.ones((1, len(pulls)), np.float32)
    assert gaps(vcftrl.parameter_free(len(pulls)), factors, pulls) < 0.05


def noisy_ends(optimizer, gradient, start, steps=2000, seeds=10):
    """`gradient(x, t, noise)` gets 32 standard normal numbers."""

    def body(carry, inputs):
        return step(optimizer, *carry, gradient(carry[0], *inputs)), None

    def run(noise):
        carry = start, optimizer.init(start)
        return jax.lax.scan(body, carry, (jnp.arange(steps), noise))[0]

    return jax.vmap(run)(
        jax.random.normal(jax.random.key(0), (seeds, 2000, 32))[:, :steps]
    )


@pytest.mark.parametrize("is_idle", [[0, 0, 1, 1], [1, 1, 1, 1]], ids=["part", "all"])
@pytest.mark.parametrize("total_steps", [None, 2000])
def test_entries_whose_gradient_stops_keep_what_they_had_learned(total_steps, is_idle):
    is_idle, truth = np.array(is_idle, bool), np.float32([3, -1, 2, -4])

    def gradient(x, t, noise):
        # The others have a new target by then, so the shared length changes too.
        goal = jnp.where(t < 800, truth, -10 * truth)
        return jnp.where(is_idle & (t >= 800), 0, x - goal + noise[:4] / 4)

    optimizer = vcftrl.parameter_free(total_steps)
    soon, end = (
        noisy_ends(optimizer, gradient, jnp.zeros(4), n)[0] for n in (900, 2000)
    )
    assert np.median(abs(soon - truth)[:, is_idle]) < 0.3
    assert_close(end[:, is_idle], soon[:, is_idle], rtol=0, atol=0.01)
    assert np.all(abs(end + 10 * truth)[:, ~is_idle] < 1)


@pytest.mark.parametrize("total_steps", [None, 2000])
def test_a_loss_that_is_nan_outside_its_domain(total_steps):
    def loss(x, noise):
        return -jax.scipy.stats.norm.logpdf(
            1 + 0.3 * noise, x[0], jnp.sqrt(x[1])
        ).mean()

    def gradient(x, t, noise):
        return jax.grad(loss)(x, noise)

    x, _ = noisy_ends(vcftrl.parameter_free(total_steps), gradient, jnp.array([0.0, 1]))
    assert_close(x, np.tile([1, 0.09], (10, 1)), rtol=0.1 if total_steps else 0.3)


def test_a_burst_of_bad_batches_and_a_leaf_that_is_always_nan_cost_little():
    def gradient(burst, x, t, noise):
        is_bad = (t >= 500) & (t < 500 + burst)
        return [jnp.where(is_bad, jnp.nan, x[0] - 5 + noise[:8]), jnp.nan * x[1]]

    def error(burst, frozen):
        start = [jnp.zeros(8), jnp.ones(frozen)]
        x, _ = noisy_ends(
            vcftrl.parameter_free(2000), lambda *a: gradient(burst, *a), start
        )
        assert_equal(x[1], np.ones((10, frozen)))
        return np.mean((x[0] - 5) ** 2)

    assert max(error(100, 0), error(0, 2)) < 1.5 * error(0, 0) < 0.01


def test_derivatives_match_finite_differences(x64):
    grads = np.random.default_rng(0).normal(0.3, 1, (12, 2))
    point, direction = (grads, 20.0, 0.5), (np.ones_like(grads), 3.0, 0.1)

    def ours(grads, total_steps, scale):
        optimizer = vcftrl.parameter_free(total_steps, initial_scale=scale)
        return replay.__wrapped__(optimizer, jnp.zeros(2), grads)[0]

    def theirs(h):
        moved = (x + h * d for x, d in zip(point, direction, strict=True))
        return reference.parameter_free(*moved)

    expected = (theirs(1e-6) - theirs(-1e-6)) / 2e-6
    assert_same_run(jax.jvp(ours, point, direction)[1], expected, 0, 1e-5, 1e-9)


def test_the_derivative_of_a_finished_fit_is_that_of_its_solution():
    def fit(seed):
        rng = np.random.default_rng(seed)
        x, truth = rng.normal(size=(40, 6)), rng.normal(size=6)
        gram, moment = x.T @ x / 40, x.T @ (x @ truth + rng.normal(size=40)) / 40
        inverse = np.linalg.inv(gram + 0.5 * np.eye(6))
        solution = inverse @ moment
        return gram, moment, truth, -2 * (solution - truth) @ inverse @ solution

    def error(ridge, gram, moment, truth):
        def loss(w):
            return w @ gram @ w / 2 - moment @ w + ridge * w @ w / 2

        w, _ = minimize(vcftrl.parameter_free(300), loss, jnp.zeros(6), 300)
        return jnp.sum((w - truth) ** 2)

    *arrays, expected = map(np.float32, zip(*map(fit, range(20)), strict=True))
    found = jax.vmap(jax.grad(error), (None, 0, 0, 0))(0.5, *arrays)
    assert_close(found, expected, rtol=0.1, atol=0)


@pytest.mark.slow
def test_numpyro_finds_a_line_that_is_far_from_the_start():
    numpyro = need("numpyro")
    rng, normal = np.random.default_rng(0), numpyro.distributions.Normal
    x = rng.uniform(0, 5, 100)
    y = 90 - 7 * x + rng.normal(size=100)

    def model():
        a, b = (numpyro.sample(name, normal(0, 100)) for name in "ab")
        noise = numpyro.sample("noise", numpyro.distributions.HalfNormal(10))
        numpyro.sample("y", normal(a + b * x, noise), obs=y)

    guide = numpyro.infer.autoguide.AutoNormal(model)
    svi = numpyro.infer.SVI(
        model, guide, vcftrl.parameter_free(3000), numpyro.infer.Trace_ELBO()
    )
    found = guide.median(svi.run(jax.random.key(0), 3000, progress_bar=False).params)
    assert_close([found["b"], found["a"]], [*np.polyfit(x, y, 1)], rtol=0.01)


def test_vmap_over_the_arguments():
    grads, horizons, scales = np.float32(uneven_grads(100))[:30], [20.0, 90], [0.1, 4]

    def run(total_steps, scale):
        optimizer = vcftrl.parameter_free(total_steps, initial_scale=scale)
        return replay.__wrapped__(optimizer, jnp.zeros(5), grads)[0]

    expected = np.array([*map(reference.parameter_free, [grads] * 2, horizons, scales)])
    assert_same_run(jax.vmap(run)(*jnp.array([horizons, scales])), expected, 0, 1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_loss_that_falls_without_end_stays_finite_and_shows(dtype):
    optimizer = vcftrl.parameter_free(10**6, initial_scale=1e3)
    grads = jnp.tile(jnp.array([1, 1e-3], dtype), (100_000, 1))
    path, state = replay(optimizer, jnp.zeros(2, dtype), grads)
    assert np.isfinite(path).all()
    assert -path[-1].min() > float(jnp.finfo(dtype).max) / 1000
    assert vcftrl.diagnostics(state).saturated


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_steps": 0}, "total_steps must be"),
        ({"initial_scale": 0}, "initial_scale must be a positive"),
        ({"initial_scale": None}, "initial_scale must be a positive"),
        ({"initial_scale": {"w": -1.0}}, r"initial_scale\['w'\] must be a positive"),
        ({"initial_scale": {"v": 1.0}}, r"prefix of it.*None for params\['w'\]"),
        ({}, "parameter_free needs params"),
    ],
)
def test_bad_input_is_named(options, message):
    def first_update(params):
        optimizer = vcftrl.parameter_free(**options)
        return optimizer.update(params, optimizer.init(params))

    with pytest.raises((TypeError, ValueError), match=message):
        first_update({"w": jnp.zeros(2)})
