PYTHON ?= python3
VENV ?= .venv
OUT ?= results/demo-$(shell date +%Y%m%d-%H%M%S)
PYTEST = $(VENV)/bin/python -m pytest -n auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-slow lint benchmark

demo: $(VENV)/.installed
	$(VENV)/bin/diffchain demo --out $(OUT)

test: $(VENV)/.installed-test
	$(PYTEST)

# The notebooks, the examples in the README and docs, and the longest tests.
test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow --dist load

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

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
