"""Times `vcftrl.experiments.run` against a bare hand-written vmap and scan.

    python -m benchmarks.speed.runner            # 1,000 seeds × 10⁴ steps in 10-D
    python -m benchmarks.speed.runner --memory   # peak memory at 10⁵ steps

The bare loop keeps no average and records nothing. It is timed twice: with a key from
`jax.random.fold_in` at each step, as such loops are written, and with the runner's
cheaper keys, which shows what averaging and recording cost. The last rows show what
the runner gains by computing only once what all seeds have in common.
"""

import argparse
import functools
import resource
import sys
import time
import timeit
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcftrl
from benchmarks.speed.steps import quartiles
from vcftrl.experiments import Problem, _programs, pseudo_huber, run

ALPHA = 0.55
Contender = Callable[[], np.ndarray]
COMPARISONS = (
    ("runner, vcftrl", "bare, vcftrl"),
    ("runner, vcftrl", "bare with cheap keys, vcftrl"),
    ("runner, optax.sgd", "bare, optax.sgd"),
    ("runner, vcftrl", "bare, optax.sgd"),
)


def bare_loop(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    steps: int,
    seeds: int,
    step_key: Callable[[jax.Array, jax.Array], jax.Array] = jax.random.fold_in,
) -> Contender:
    """The least code that takes every seed to x_T."""

    def one_seed(key: jax.Array) -> jax.Array:
        def step(carry: tuple, count: jax.Array) -> tuple[tuple, None]:
            x, state = carry
            grad = problem.stochastic_gradient(x, step_key(key, count))
            update, state = optimizer.update(grad, state, x)
            return (optax.apply_updates(x, update), state), None

        initial = problem.start, optimizer.init(problem.start)
        counts = jnp.arange(1, steps, dtype=jnp.uint32)
        return jax.lax.scan(step, initial, counts)[0][0]

    keys = jax.random.split(jax.random.key(0), seeds)
    compiled = jax.jit(jax.vmap(one_seed))
    return lambda: np.asarray(compiled(keys))


def cheap_key(key: jax.Array, count: jax.Array) -> jax.Array:
    """Adds the count to the key's data, as the runner does, instead of hashing."""
    high, low = jax.random.key_data(key)
    return jax.random.wrap_key_data(jnp.stack([high, low + count]))


def runner(
    problem: Problem, optimizer: optax.GradientTransformation, steps: int, seeds: int
) -> Contender:
    """The runner with its default records."""
    return lambda: run(problem, optimizer, steps, seeds=seeds).last.final


def compare_speed(problem: Problem, steps: int, seeds: int, rounds: int) -> None:
    """Prints each contender's time, then ratios of times from the same round."""
    rates = vcftrl.schedules.polynomial(ALPHA)
    optimizers = {
        "vcftrl": vcftrl.vcftrl(problem.grad_bound, ALPHA),
        "optax.sgd": optax.sgd(lambda count: rates(count) / problem.grad_bound),
    }
    contenders = {
        f"{kind}, {name}": build(problem, optimizer, steps, seeds)
        for name, optimizer in optimizers.items()
        for kind, build in (("runner", runner), ("bare", bare_loop))
    }
    contenders["bare with cheap keys, vcftrl"] = bare_loop(
        problem, optimizers["vcftrl"], steps, seeds, cheap_key
    )
    compiling, gaps = {}, {}
    for name, contender in contenders.items():
        compiling[name], final = compile_seconds(contender)
        gaps[name] = np.mean(jax.vmap(problem.objective)(final))

    names = list(contenders)
    seconds: dict[str, list[float]] = {name: [] for name in names}
    for turn in range(rounds):
        # The order rotates, so that no contender always follows the same other.
        for name in np.roll(names, turn):
            began = time.perf_counter()
            contenders[name]()
            seconds[name].append(time.perf_counter() - began)

    # Equal gaps, up to noise, show that the contenders did the same work.
    print("\n| contender | median time | compilation | mean gap |\n|---|---|---|---|")
    for name in names:
        times = f"{np.median(seconds[name]):.2f} s | {compiling[name]:.2f} s"
        print(f"| {name} | {times} | {gaps[name]:.3g} |")
    print(f"\n| ratio | median | range over {rounds} rounds |\n|---|---|---|")
    for ours, theirs in COMPARISONS:
        ratios = np.divide(seconds[ours], seconds[theirs])
        spread = f"{ratios.min():.2f}–{ratios.max():.2f}"
        print(f"| {ours} / {theirs} | {np.median(ratios):.2f} | {spread} |")


def compare_sharing(dimension: int, steps: int, seeds: int, rounds: int) -> str:
    """Returns the runner's time with a plain vmap, over its usual time."""
    problem = pseudo_huber(distance=100.0, dimension=dimension)
    # Each optimizer object gets a program of its own, at its first call.
    usual, plain = (
        runner(problem, vcftrl.vcftrl(problem.grad_bound, ALPHA), steps, seeds)
        for _ in range(2)
    )
    with mock.patch.object(
        _programs, "vmap_sharing_work", lambda loop, states, _: jax.vmap(loop)(states)
    ):
        plain()
    usual()
    timed = functools.partial(timeit.timeit, number=1)
    return quartiles([timed(plain) / timed(usual) for _ in range(rounds)])


def compile_seconds(contender: Contender) -> tuple[float, np.ndarray]:
    """Calls a contender; returns the time JAX spent tracing and compiling, and x_T."""
    spans = []

    def listen(event: str, start: float, end: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    final = contender()
    jax.monitoring.unregister_event_time_span_listener(listen)
    # Traces nest, so count each moment once.
    total = reached = 0.0
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total, final


def report_memory(problem: Problem, steps: int, seeds: int) -> None:
    """Prints the whole process's peak memory after a short run and after a long one."""
    optimizer = vcftrl.vcftrl(problem.grad_bound, ALPHA)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    for length in (max(steps // 100, 1), steps):
        run(problem, optimizer, length, seeds=seeds)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit
        print(f"peak resident memory after {length:,} steps: {peak / 1e6:.0f} MB")


def main(argv: list[str] | None = None) -> None:
    """Runs the measurement that the arguments select."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed.runner",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--memory", action="store_true", help="report peak memory")
    parser.add_argument("--steps", type=int, help="default: 10⁴, or 10⁵ with --memory")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=10)
    args = parser.parse_args(argv)
    steps = args.steps or (100_000 if args.memory else 10_000)

    problem = pseudo_huber(distance=100.0, dimension=10)
    print(
        f"{args.seeds:,} seeds × {steps:,} steps in 10-D; JAX {jax.__version__} on "
        f"{jax.local_device_count()} {jax.default_backend()} device(s)"
    )
    if args.memory:
        report_memory(problem, steps, args.seeds)
    else:
        compare_speed(problem, steps, args.seeds, args.rounds)
        print("\n| dimension | plain vmap / shared work |\n|---|---|")
        for dimension in (1, 10):
            ratio = compare_sharing(dimension, steps, args.seeds, args.rounds)
            print(f"| {dimension} | {ratio} |")


if __name__ == "__main__":
    main()
