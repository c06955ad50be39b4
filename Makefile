PYTHON ?= python3
VENV ?= .venv
OUT ?= results/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(VENV)/bin/diffchain demo --out $(OUT)

test: $(VENV)/.installed-test
	$(VENV)/bin/python -m pytest -n auto --maxprocesses 8 --dist loadfile

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "diffchain needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet -e .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet -e ".[$*]"
	@touch $@
