"""Checks that hold on a CPU, and that an accelerator's arithmetic could break."""

import functools
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp

import vcftrl
from benchmarks.accelerator import jobs
from benchmarks.accelerator.clock import Row
from benchmarks.accelerator.sizes import Sizes
from benchmarks.speed.optimizers import step_of
from tests import reference

_STEPS = 400
_SAVING = threading.Lock()  # Orbax numbers its operations for the whole process
_OPTIMIZERS = {
    "vcftrl": vcftrl.vcftrl(None, schedule="adaptive"),
    "parameter_free": vcftrl.parameter_free(_STEPS),
    "auto": vcftrl.auto(_STEPS),
    "autotune(adam)": vcftrl.autotune(optax.adam(1.0), _STEPS),
    "auto_kron": vcftrl.auto_kron(_STEPS, matrices=True),
}


def _row(check: str, figure: Any, most: float) -> Row:
    """NaN fails."""
    passed = bool(figure <= most)
    return {"check": check, "figure": float(figure), "at most": most, "passed": passed}


def _error(found: Any, expected: Any) -> float:
    difference = np.asarray(found, float) - np.asarray(expected, float)
    return np.linalg.norm(difference) / np.linalg.norm(np.asarray(expected, float))


def _replay(optimizer: optax.GradientTransformation, grads: np.ndarray) -> Any:
    """Returns the last state, and the path from 0 under gradients that ignore it."""

    def body(carry: Any, grad: jax.Array) -> Any:
        carry = step_of(optimizer)(carry, grad)
        return carry, carry[0]

    def run(grads: jax.Array) -> Any:
        start = jnp.zeros_like(grads[0])
        (_, state), path = jax.lax.scan(body, (start, optimizer.init(start)), grads)
        return state, path

    return jax.jit(run)(grads)


def against_float64(side: int) -> list[Row]:
    """The paper's algorithm in float32, far enough for both branches of its formula."""
    noise = np.random.default_rng(0).normal(0.5, 0.5, (_STEPS, side))
    grads = np.float32(noise / side**0.5)

    def row(bound: float | None, schedule: str) -> Row:
        _, path = _replay(vcftrl.vcftrl(bound, schedule=schedule), grads)
        expected = reference.offsets(grads, bound, schedule=schedule)
        error = np.max([*map(_error, path, expected)])
        return _row(f"vcftrl, {schedule}: error against float64", error, 1e-4)

    return [row(1.0, "polynomial"), row(None, "adaptive")]


def whitening(side: int) -> list[Row]:
    """The factors at the default precision: TF32 on a GPU, and bfloat16 on a TPU."""
    rng = np.random.default_rng(0)

    def mixing() -> np.ndarray:
        basis = np.linalg.qr(rng.normal(size=(side // 2, side // 2)))[0]
        return basis * np.geomspace(1, 0.1, side // 2) @ basis.T

    def spread(matrices: np.ndarray) -> float:
        gram = np.einsum("tij,tik->jk", *[np.asarray(matrices, float)] * 2)
        return np.linalg.cond(gram) if np.isfinite(gram).all() else np.nan

    noise = rng.normal(size=(_STEPS, side // 2, side // 2))
    grads = np.float32(mixing() @ noise @ mixing())
    # At a fixed step the path's differences are the whitened directions.
    optimizer = vcftrl.auto_kron(schedule=1.0, max_step_size=1e-6, matrices=True)
    state, path = _replay(optimizer, grads)
    with jax.default_matmul_precision("highest"):
        exact, _ = _replay(optimizer, grads)
    found, wanted = (
        np.array(jax.tree.leaves(optax.tree.get(each, "factors")))
        for each in (state, exact)
    )
    late = slice(_STEPS // 2, None)
    kept = spread(np.diff(path, axis=0)[late]) / spread(grads[late])
    least = np.linalg.eigvalsh(found).min() if np.isfinite(found).all() else np.nan
    return [
        _row("factors: error against full precision", _error(found, wanted), 0.02),
        _row("factors: minus the least eigenvalue", -least, -1e-3),
        _row("factors: share of the condition number that is left", kept, 0.2),
    ]


def _regression(side: int) -> tuple[np.ndarray, Callable]:
    """First weights, and the loss of a step's batch, whose floor is 0.01."""
    rng = np.random.default_rng(0)
    start, teacher = np.float32(rng.normal(size=(2, side, side)) / side**0.5)

    def loss(weights: jax.Array, count: Any) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(0), count)
        x, noise = jax.random.normal(key, (2, 8 * side, side))
        return jnp.mean((x @ (weights.astype(x.dtype) - teacher) - noise / 10) ** 2)

    return start, loss


@functools.cache
def _half_a_run(name: str, side: int) -> Callable:
    step, (_, loss) = step_of(_OPTIMIZERS[name]), _regression(side)

    def body(carry: Any, count: jax.Array) -> Any:
        return step(carry, jax.grad(loss)(carry[0], count)), None

    counts = np.arange(_STEPS // 2)
    return jax.jit(lambda carry, done: jax.lax.scan(body, carry, done + counts)[0])


def _through_a_checkpoint(carry: Any, like: Any) -> Any:
    with (
        _SAVING,
        tempfile.TemporaryDirectory() as folder,
        ocp.StandardCheckpointer() as saver,
    ):
        saver.save(Path(folder) / "run", carry)
        saver.wait_until_finished()
        return saver.restore(Path(folder) / "run", like)


def half_precision_and_resuming(name: str, side: int) -> list[Row]:
    """One optimizer's run in float32, in bfloat16, and resumed from Orbax half way."""
    (start, loss), advance = _regression(side), _half_a_run(name, side)
    rows, losses = [], {}
    for dtype in ("float32", "bfloat16"):
        weights = jnp.asarray(start, dtype)
        fresh = jax.device_put(
            (weights, _OPTIMIZERS[name].init(weights)), jax.devices()[0]
        )
        half = advance(fresh, 0)
        end, _ = advance(half, _STEPS // 2)
        resumed, _ = advance(_through_a_checkpoint(half, fresh), _STEPS // 2)
        losses[dtype] = loss(end, _STEPS)
        rows.append(
            _row(f"{name}, {dtype}: change by resuming", _error(resumed, end), 0.0)
        )
    learned = losses["float32"] / loss(start, _STEPS)
    ratio = losses["bfloat16"] / losses["float32"]
    return [
        _row(f"{name}: loss over the first", learned, 0.01),
        _row(f"{name}: loss in bfloat16 over that in float32", ratio, 1.05),
        *rows,
    ]


def _rows(check: Future) -> Iterator[Row]:
    yield from check.result()


def measure(sizes: Sizes) -> Iterator[Row]:
    """Nothing is timed, so the checks run side by side."""
    checks = {"vcftrl against float64": against_float64, "factors": whitening}
    for name in _OPTIMIZERS:
        checks[name] = functools.partial(half_precision_and_resuming, name)
    work = {name: functools.partial(each, sizes.side) for name, each in checks.items()}
    for name, check in jobs.together(work).items():
        yield from jobs.guarded({"check": name}, _rows(check))
