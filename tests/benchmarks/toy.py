"""A workload that needs no installed data."""

import numpy as np
import optax

from benchmarks.harness.method import Family
from benchmarks.harness.workload import Setting, Workload
from benchmarks.workloads.plain_models import linear
from benchmarks.workloads.supervised import squared, supervised


def line():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(640, 2))
    return x, x @ [3.0, -2.0] + rng.normal(size=640)


def toy(load=line, held_out=128, loss=squared):
    def build():
        return supervised(load(), linear(2, 1), held_out, loss)

    return Workload("toy", "", build, Setting(130, 8))


TOY = toy()
SGD = Family("SGD", lambda steps, knobs: optax.sgd(knobs.rate))
