# Every target creates the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Python then compiles just the modules that are imported, and must keep the result.
INSTALL = pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
# Which versions to install. The package itself caps none.
PINS = --constraint tests/constraints.txt
# With those, a package that cannot be imported fails its tests, and does not skip them.
export REQUIRE_PACKAGES = 1

.PHONY: install demo test test-slow test-rounding test-on test-newest test-oldest \
	lint docs notebooks wheel-check benchmark benchmark-quick fits speed gpu-counts sensitivity

# Every extra at once, after which targets may run side by side.
install: $(VENV)/dev,benchmarks.installed
	touch $(foreach extra,examples test dev benchmarks,$(VENV)/$(extra).installed)

demo: $(VENV)/examples.installed
	$(BIN)/python -m vcftrl
	$(BIN)/python docs/examples/breast_cancer.py

WORKERS = -n auto --dist worksteal

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -q $(WORKERS) $(PYTEST_ARGS)

# The sweeps that `test` leaves out.
test-slow: $(VENV)/test.installed
	$(BIN)/python -m pytest -q $(WORKERS) -m slow $(PYTEST_ARGS)

# Those that depend most on rounding, with the compiler that users get.
test-rounding: $(VENV)/test.installed
	DEFAULT_COMPILER=1 $(BIN)/python -m pytest -q -m "rounding and not slow"

# make test-on PYTHON=python3.13
test-on:
	$(MAKE) test VENV=.venv-$(notdir $(PYTHON))

# Python 3.11 stops at JAX 0.10, so this finds or installs a newer one.
test-newest:
	python=$$(.ci/newest-python) && $(MAKE) test VENV=.venv-newest PYTHON="$$python" \
		PINS="--upgrade jax jaxlib" REQUIRE_PACKAGES=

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
	XLA_FLAGS="$$($(BIN)/python -m tests.compiler) --xla_backend_optimization_level=1" \
		PATH="$(abspath $(BIN)):$$PATH" jupyter execute notebooks/*.ipynb

# The demo from a built wheel, with no extras, outside the checkout.
wheel-check: $(VENV)/dev.installed
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	$(BIN)/python -m build --outdir "$$scratch" . && \
	$(BIN)/python -m venv "$$scratch/env" && cd "$$scratch" && \
	env/bin/$(INSTALL) ./*.whl && env/bin/python -m vcftrl --steps 100

benchmark: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks

fits: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.fits

benchmark-quick: $(VENV)/benchmarks.installed
	export XLA_FLAGS="$$($(BIN)/python -m tests.compiler)" && \
	$(BIN)/python -m benchmarks --quick && \
	$(BIN)/python -m benchmarks.speed.steps --quick && \
	$(BIN)/python -m benchmarks.speed.pairs --quick && \
	$(BIN)/python -m benchmarks.speed.whitening --quick && \
	$(BIN)/python -m benchmarks.speed.runner --steps 100 --seeds 8 --rounds 1

speed: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.speed.steps
	$(BIN)/python -m benchmarks.speed.pairs
	$(BIN)/python -m benchmarks.speed.whitening
	$(BIN)/python -m benchmarks.speed.runner
	$(BIN)/python -m benchmarks.speed.memory

# About 1.2 GB of NVIDIA's compiler, in an environment of its own. It needs no GPU.
gpu-counts: .venv-gpu/counts.installed
	.venv-gpu/bin/python -m benchmarks.gpu_counts $(ARGS)

.venv-gpu/counts.installed: benchmarks/gpu_counts/requirements.txt pyproject.toml
	python=$$(.ci/newest-python) && "$$python" -m venv .venv-gpu
	.venv-gpu/bin/python -m $(INSTALL) --editable . --requirement $<
	touch $@

sensitivity: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.reports.sensitivity
	$(BIN)/python -m benchmarks.reports.choices

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml tests/constraints.txt | $(BIN)/python
	$(BIN)/python -m $(INSTALL) --editable ".[$*]" $(PINS)
	touch $@
