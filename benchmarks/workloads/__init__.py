"""The workloads, by tier."""

from benchmarks.workloads import length, medium, quick, small
from benchmarks.workloads.pretrained import fine_tuning

SMALL = *small.DESIGN, *small.SET_ASIDE
QUICK = *quick.DESIGN, *quick.SET_ASIDE
LENGTH = length.WORKLOADS
FLAX = medium.WORKLOADS
MEDIUM = *FLAX, fine_tuning.MINILM_LORA
FULL_SIZE = (fine_tuning.WHOLE_PYTHIA,)
