# Every target creates the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-on test-newest test-oldest lint docs notebooks wheel-check \
	benchmark benchmark-quick speed sensitivity

demo: $(VENV)/examples.installed
	$(BIN)/python -m vcftrl
	$(BIN)/python docs/examples/breast_cancer.py

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -q -n auto --dist worksteal $(PYTEST_ARGS)

# make test-on PYTHON=python3.13
test-on:
	$(MAKE) test VENV=.venv-$(notdir $(PYTHON))

# Python 3.11 stops at JAX 0.10, so this finds or installs a newer one.
test-newest:
	python=$$(.ci/newest-python) && $(MAKE) test VENV=.venv-newest PYTHON="$$python" \
		PINS="--upgrade jax jaxlib"

# The suite on the lower bounds in pyproject.toml.
test-oldest:
	$(MAKE) test VENV=.venv-oldest \
		PINS="$$(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml | xargs)"

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.installed
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/dev.installed
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute notebooks/*.ipynb

# The demo from a built wheel, with no extras, outside the checkout.
wheel-check: $(VENV)/dev.installed
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	$(BIN)/python -m build --outdir "$$scratch" . && \
	$(BIN)/python -m venv "$$scratch/env" && cd "$$scratch" && \
	env/bin/pip install --quiet ./*.whl && env/bin/python -m vcftrl

benchmark: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks

benchmark-quick: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks --quick
	$(BIN)/python -m benchmarks.speed.steps --quick
	$(BIN)/python -m benchmarks.speed.pairs --quick
	$(BIN)/python -m benchmarks.speed.whitening --quick
	$(BIN)/python -m benchmarks.speed.runner --steps 100 --seeds 8 --rounds 1

speed: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.speed.steps
	$(BIN)/python -m benchmarks.speed.pairs
	$(BIN)/python -m benchmarks.speed.whitening
	$(BIN)/python -m benchmarks.speed.runner

sensitivity: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.reports.sensitivity

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
