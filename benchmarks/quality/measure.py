"""Runs a job over its seeds, with a cache on disk."""

import functools
import hashlib
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.quality.plan import METHODS, Job
from benchmarks.quality.rivals import Result, tune
from benchmarks.quality.tasks import Task
from benchmarks.quality.training import train


def measure(job: Job) -> Result:
    """Runs every seed, at every rate of the grid if the method is tuned."""
    task, setting, method = job.task, job.setting, METHODS[job.method]

    def run(knob: object) -> Result:
        runs = [train(task, method.family, knob, setting, s) for s in range(job.seeds)]
        return {figure: [run[figure] for run in runs] for figure in runs[0]}

    if method.knob is not None:
        return run(method.knob)
    is_cheap = not task.slow and setting.steps * setting.batch < 200_000
    return tune(run, method.first_rate, margin=5 if is_cheap else 2)


def cached(job: Job, folder: Path) -> Result:
    """Is `measure`, unless the same task and method have been measured so before."""
    path = folder / f"{cache_key(job)}.json"
    if not path.exists():
        text = json.dumps(measure(job))
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return json.loads(path.read_text())


def cache_key(job: Job) -> str:
    """Changes with the data, the model, the optimizer's program and the setting."""
    programs = _task_digest(job.task), _method_digest(job.method)
    return _digest(*programs, METHODS[job.method].knob, job.setting, job.seeds)


@functools.cache
def _task_digest(task: Task) -> str:
    params = task.model.init(np.random.default_rng(0))
    program = jax.jit(task.objective).lower(params, task.splits[0]).as_text()
    pretraining = task.pretrain_on and task.pretrain_on()
    arrays = jax.tree.leaves((params, task.splits, pretraining))
    contents = [np.asarray(array, np.float32).tobytes() for array in arrays]
    return _digest(program, task.batch_divisor, *contents)


@functools.cache
def _method_digest(name: str) -> str:
    method = METHODS[name]

    def first_step(params: jax.Array, steps: jax.Array, knob: object) -> object:
        optimizer = method.family.build(steps, knob)
        return optimizer.update(params, optimizer.init(params), params)

    knob = method.first_rate if method.knob is None else method.knob
    return _digest(jax.jit(first_step).lower(jnp.zeros(2), 1, knob).as_text())


def _digest(*parts: object) -> str:
    data = b"".join(p if isinstance(p, bytes) else repr(p).encode() for p in parts)
    return hashlib.sha256(data).hexdigest()[:24]
