"""Convergence bounds and the regularizer behind them, in float64 NumPy.

Numbers of theorems and lemmas refer to Orabona and Pál, *Parameter-free Stochastic
Optimization of Variationally Coherent Functions*, arXiv:2102.00236. Numeric
arguments broadcast against each other. One outside a formula's domain raises a
`ValueError` that names it, and a result too large for float64 is `inf`.
"""

from vcftrl.theory._bregman import bregman_divergence
from vcftrl.theory._lemmas import (
    RegularizerBounds,
    iterate_norm_bound,
    regularizer_bounds,
)
from vcftrl.theory._psi import psi, psi_derivative, psi_star, psi_star_derivative
from vcftrl.theory._schedule_bounds import bounded_set_bound, sgd_bound, sharp_bound
from vcftrl.theory._steps import steps_needed
from vcftrl.theory._theorems import (
    adaptive_bound,
    adaptive_mean_bound,
    average_iterate_bound,
    last_iterate_bound,
)

__all__ = [
    "RegularizerBounds",
    "adaptive_bound",
    "adaptive_mean_bound",
    "average_iterate_bound",
    "bounded_set_bound",
    "bregman_divergence",
    "iterate_norm_bound",
    "last_iterate_bound",
    "psi",
    "psi_derivative",
    "psi_star",
    "psi_star_derivative",
    "regularizer_bounds",
    "sgd_bound",
    "sharp_bound",
    "steps_needed",
]
