PYTHON ?= python3
VENV ?= .venv
EXTRA ?=
OUT ?= results/demo-$(shell date +%Y%m%d-%H%M%S)
PYTEST = $(VENV)/bin/python -m pytest -n auto --maxprocesses 8 --dist loadfile

# The tests that are about files, plots and loops. Every other one counts as numerical.
TOOLING = tests/cli tests/compiled tests/design tests/io tests/parallel tests/plot

.PHONY: demo test test-tooling test-optimized test-device test-slow test-exhaustive lint docs benchmark

demo: $(VENV)/.installed
	$(VENV)/bin/diffchain demo --out $(OUT)

test: $(VENV)/.installed-test
	$(PYTEST)

test-tooling: $(VENV)/.installed-test
	$(PYTEST) $(TOOLING) tests/release

# The numerical tests as users compile the code, with XLA's default flags.
define NUMERICAL_TESTS
XLA_FLAGS= $(PYTEST) $(addprefix --ignore ,$(TOOLING) tests/spec)
XLA_FLAGS= $(PYTEST) -m 'slow and not exhaustive' --dist load tests/test_transforms.py
endef

test-optimized: $(VENV)/.installed-test
	$(NUMERICAL_TESTS)

# Those, and then the benchmark, on JAX's default device. For a GPU, add EXTRA=cuda.
# The workers share the device, so none may reserve most of its memory.
test-device: export XLA_PYTHON_CLIENT_PREALLOCATE = false
test-device: $(VENV)/.installed-test$(EXTRA:%=,%)
	@$(VENV)/bin/python -c 'import jax; first = jax.devices()[0]; print(f"Device: {first.device_kind} ({first.platform}), the first of {jax.device_count()}; JAX {jax.__version__}")'
	$(NUMERICAL_TESTS)
	$(VENV)/bin/python experiments/benchmarks/run.py

# The examples in the README and docs, and the longest tests.
test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m 'slow and not exhaustive' --dist load --ignore tests/test_transforms.py

# What .ci/run has no time for. Run it before a release.
test-exhaustive: $(VENV)/.installed-dev
	$(PYTEST) -m exhaustive --dist load

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# It runs the notebooks, and any warning fails it.
docs: $(VENV)/.installed-docs
	rm -rf site .site_cache/build
	$(VENV)/bin/python -m sphinx -M html . .site_cache/build --conf-dir docs --fail-on-warning --quiet
	mv .site_cache/build/html site
	cp site/README.html site/index.html
	@echo "To read it: $(PYTHON) -m http.server --bind 127.0.0.1 --directory site"

benchmark: $(VENV)/.installed
	$(VENV)/bin/python experiments/benchmarks/run.py

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "diffchain needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet -e .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet -e ".[$*]"
	@touch $@
