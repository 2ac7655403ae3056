PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test calibrate tutorials bench

demo: .venv/ready
	$(BIN)/dhm demo

test: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

calibrate: .venv/ready
	$(BIN)/pytest -q -n 2 -m calibration

tutorials: .venv/ready
	$(BIN)/python tutorials/run.py

# The peers pin other versions of pandas, so they get an environment of their own.
bench: .venv-bench/ready
	for name in single startup panel scaling posterior; do .venv-bench/bin/python -m benchmarks.$$name || exit; done
	for name in responses families "lattices wikle colorado table rolling" "lattices sweeps" \
		"meshes kriging cholmod posterior colorado united_states" "meshes large"; do \
		.venv-bench/bin/python -m benchmarks.$$name $(if $(REFERENCE),--reference $(REFERENCE)) || exit; done
	.venv-bench/bin/python -m benchmarks.accuracy $(if $(REFERENCE),--reference $(REFERENCE),colorado)

.venv-bench/ready: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable ".[bench]"
	touch $@

.venv/ready: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@
