"""Logistic regression on scikit-learn's breast-cancer data, with no tuning.

The data is the Breast Cancer Wisconsin (Diagnostic) set of Wolberg, Street and
Mangasarian. Run `python docs/examples/breast_cancer.py`; it needs scikit-learn.
"""

import sys

import numpy as np

import vcftrl
from vcftrl.experiments import logistic_regression, run

STEPS = 100_000
SEEDS = 32


def load() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Returns training features and labels, then held-out features and labels."""
    try:
        from sklearn.datasets import load_breast_cancer
        from sklearn.model_selection import train_test_split
    except ModuleNotFoundError:
        sys.exit(
            "This example needs scikit-learn, from vcftrl's `examples` extra. "
            "Install it with: pip install scikit-learn"
        )
    features, labels = load_breast_cancer(return_X_y=True)
    train, held_out, train_labels, held_out_labels = train_test_split(
        features, labels, test_size=0.3, stratify=labels, random_state=0
    )

    def prepare(rows: np.ndarray) -> np.ndarray:
        standardized = (rows - train.mean(axis=0)) / train.std(axis=0)
        # G is the longest row's norm, so rows of one length keep it tight.
        unit = standardized / np.linalg.norm(standardized, axis=1, keepdims=True)
        return np.column_stack([unit, np.ones(len(rows))])

    return prepare(train), train_labels, prepare(held_out), held_out_labels


def main() -> None:
    """Trains many seeds and prints the gap and the held-out accuracy as they go."""
    features, labels, held_out, held_out_labels = load()
    problem = logistic_regression(features, labels, penalty=1e-3)
    print(
        f"Logistic regression on {len(labels)} breast-cancer cases, one case a step, "
        f"mean of {SEEDS} seeds.\nG = {problem.grad_bound:.2f}, computed from the "
        f"data. Accuracy is on {len(held_out)} held-out cases.\n"
    )

    optimizer = vcftrl.vcftrl(problem.grad_bound)
    result = run(problem, optimizer, STEPS, seeds=SEEDS, records=6, keep_path=True)

    def accuracy(weights: np.ndarray) -> float:
        return np.mean((weights @ held_out.T > 0) == held_out_labels)

    print(f"{'step':>8}  {'gap to L-BFGS':>14}  {'held-out accuracy':>18}")
    for column, step in enumerate(result.steps):
        gap = result.last.gap[:, column].mean()
        print(
            f"{step:>8,}  {gap:>14.2e}  {accuracy(result.last.path[:, column]):>18.1%}"
        )
    print(f"{'L-BFGS':>8}  {'':>14}  {accuracy(np.asarray(problem.minimizer)):>18.1%}")


if __name__ == "__main__":
    main()
