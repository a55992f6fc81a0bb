PYTHON ?= python3
BIN := .venv/bin
# Pinned because pip then prefers this release's CPU build (2.13.0+cpu) wherever it can see one.
TORCH ?= torch==2.13.0

.PHONY: demo test bench

demo: .venv/.base
	$(BIN)/hcwgym demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2

bench: .venv/.dev .venv-peers/.ready
	$(BIN)/python -m benchmarks

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.dev: .venv/.base
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

# JAX stays out of .venv, where its pins could move numpy under numba.
.venv-peers/.ready:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q hj_reachability==0.7.0
	touch $@
