# PyMC 6 needs Python 3.12 or later. Name one with `make PYTHON=...`, or let this find it.
CANDIDATES := python3.12 python3.13 python3 python3.14 python \
	$(wildcard $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/3.1[2-9]*/bin/python)
PYTHON ?= $(shell for p in $(CANDIDATES); do \
	$$p -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& { echo $$p; break; }; done)
BIN := .venv/bin

.PHONY: demo test test-slow lint notebooks docs benchmark

demo: .venv/base
	@OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg $(BIN)/python demo.py

test: .venv/dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/dev
	$(BIN)/python notebooks/run.py

docs: .venv/dev
	$(BIN)/mkdocs build --strict

benchmark: .venv/dev .venv-peer/ready
	$(BIN)/python benchmarks/peers.py

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "No Python 3.12 or later was found. Install one" \
		"(with pyenv, say), or run make PYTHON=/path/to/python."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@ .venv/base

# This peer needs NumPy 1, so it has an environment of its own.
.venv-peer/ready: | $(BIN)/python
	$(BIN)/python -m venv .venv-peer
	.venv-peer/bin/python -m pip install --quiet debiased-spatial-whittle==2.2.0
	touch $@
