"""A language model of bytes, trained on the source of Python's own library."""

import functools
import sysconfig
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from benchmarks.accelerator import clock, jobs
from benchmarks.accelerator.clock import Row
from benchmarks.accelerator.sizes import Sizes
from benchmarks.harness import recipes, rivals
from benchmarks.harness.method import Family, Knobs
from benchmarks.speed.optimizers import start_of, step_of
from benchmarks.workloads.flax_models import LanguageModel
from benchmarks.workloads.supervised import cross_entropy

_SYMBOLS, _HELD_OUT_FILES = 256, 10  # one in so many
# Installations differ in whether they have these.
_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3"}
_RATES = {rivals.ADAMW: (3e-4, 1e-3, 3e-3), rivals.MUON: (1e-3, 3e-3, 1e-2)}
_RUNS = {
    **{
        tuned.family: [Knobs(rate, rivals.USUAL_WEIGHT_DECAY) for rate in rates]
        for tuned, rates in _RATES.items()
    },
    recipes.AUTO_KRON.family: [Knobs()],
}


def texts() -> tuple[bytes, bytes]:
    """The training text, and that of other files."""
    root, parts = Path(sysconfig.get_path("stdlib")), ([], [])
    for path in sorted(root.rglob("*.py")):
        name = path.relative_to(root)
        if not _LEFT_OUT & set(name.parts):
            is_held_out = zlib.crc32(name.as_posix().encode()) % _HELD_OUT_FILES == 0
            parts[is_held_out].append(path.read_bytes())
    return b"".join(parts[0]), b"".join(parts[1])


def batches(text: bytes, count: int, sizes: Sizes) -> np.ndarray:
    """Shuffled windows, of which none comes again before all have come."""
    length = sizes.window + 1
    windows = np.frombuffer(text, np.uint8, len(text) // length * length)
    shuffled = np.random.default_rng(0).permutation(windows.reshape(-1, length))
    return np.resize(shuffled, (count, sizes.batch, length))


def lowerings(sizes: Sizes) -> dict[Any, Any]:
    """What lowers the model's start and its loss, and each family's start and step."""
    model = LanguageModel(_SYMBOLS, sizes.model_width, sizes.model_depth)
    batch = np.zeros((sizes.batch, sizes.window + 1), np.uint8)

    def init() -> Any:
        return model.init(jax.random.key(0), batch[:1, :-1])["params"]

    def loss(params: Any, batch: jax.Array) -> jax.Array:
        logits = model.apply({"params": params}, batch[:, :-1])
        return cross_entropy(logits, batch[:, 1:].astype(np.int32)).mean()

    def start(family: Family, params: Any) -> Any:
        return start_of(family.build(sizes.training_steps, Knobs()))(params)

    def step(family: Family, carry: Any, batch: jax.Array, knobs: Knobs) -> Any:
        if family.is_ours:
            knobs = Knobs()  # a traced weight decay would cost time, even at 0
        optimizer = family.build(sizes.training_steps, knobs)
        return step_of(optimizer)(carry, jax.grad(loss)(carry[0], batch))

    def lower(function: Any, *arguments: Any, **options: Any) -> Any:
        return functools.partial(jax.jit(function, **options).lower, *arguments)

    params = jax.eval_shape(init)
    found = {"init": lower(init), "loss": lower(loss, params, batch)}
    for family in _RUNS:
        first, later = functools.partial(start, family), functools.partial(step, family)
        carry = jax.eval_shape(first, params)
        found[family, "start"] = lower(first, params)
        found[family, "step"] = lower(later, carry, batch, Knobs(), donate_argnums=0)
    return found


def _train(step: Any, carry: Any, drawn: list[jax.Array], knobs: Knobs) -> Any:
    for batch in drawn:
        carry = step(carry, batch, knobs)
    return carry[0]


def measure(sizes: Sizes) -> Iterator[Row]:
    """Every run has the same first weights and batches. Losses are in nats a byte."""
    programs, (seen, unseen) = jobs.compiled(lowerings(sizes)), texts()
    drawn = jax.device_put(list(batches(seen, sizes.training_steps, sizes)))
    held_out = batches(unseen, sizes.held_out_batches, sizes)
    init, batch_loss = (programs[name].result().value for name in ("init", "loss"))

    def loss(params: Any) -> float:
        return float(np.mean([batch_loss(params, batch) for batch in held_out]))

    first = init()
    untrained = loss(first)
    yield {
        "optimizer": "none",
        "held-out loss": untrained,
        "parameters": int(optax.tree.size(first)),
        "bytes of text": len(seen),
    }

    def rows(family: Family, knobs: Knobs) -> Iterator[Row]:
        start = programs[family, "start"].result().value
        step, compiling = programs[family, "step"].result()
        jax.block_until_ready(_train(step, start(first), drawn[:2], knobs))
        carry = jax.block_until_ready(start(first))
        end, seconds = clock.timed(functools.partial(_train, step, carry, drawn, knobs))
        final = loss(end)
        row = {"held-out loss": final, "seconds": seconds}
        # A rival may diverge at a rate that is too high.
        verdict = {"passed": final < untrained} if family.is_ours else {}
        yield row | {jobs.SHARED_COMPILE: compiling} | verdict

    for family, runs in _RUNS.items():
        for knobs in runs:
            rate = {} if family.is_ours else {"rate": knobs.rate}
            label = {"optimizer": family.name} | rate
            yield from jobs.guarded(label, rows(family, knobs))
