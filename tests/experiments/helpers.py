"""What the tests of the experiments share."""

import jax
import jax.numpy as jnp

from vcftrl.experiments import Problem, run


def run_on_one_device(*args, **options):
    """The tests' eight devices share a core or two, so one of them is quicker."""
    return run(*args, devices=jax.devices()[:1], **options)


def high_estimate(samples):
    """The mean over seeds plus four standard errors, at each recorded step."""
    return samples.mean(axis=0) + 4 * samples.std(axis=0, ddof=1) / len(samples) ** 0.5


def downhill(start=0.0, **known):
    """F(x) = −x, on which SGD at rate 1 moves by exactly 1 a step."""
    return Problem(jnp.negative, _minus_one, start, **known)


def _minus_one(x, key):
    return -jnp.ones_like(x)
