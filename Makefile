PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint kernels-grouped kernels-others calibrate tutorials docs bench bench-quick

demo: .venv/ready
	$(BIN)/dhm demo

test: .venv/ready
	$(MAKE) -j 2 kernels-grouped lint kernels-others
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Compiled once here, and not by each of pytest's workers.
kernels-grouped: .venv/ready
	$(BIN)/dhm compile -q --only groups --only families

kernels-others: .venv/ready
	$(BIN)/dhm compile -q --only single --only auto --only fields

calibrate: .venv/ready
	$(BIN)/pytest -q -n 2 -m "calibration or hypothesis" --hypothesis-profile thorough

tutorials: .venv/ready
	$(BIN)/python tutorials/run.py

# The tutorials' output is kept in build/tutorials. Delete that to run them again.
docs: .venv-docs/ready
	.venv-docs/bin/python -m website.build

# The peers pin other versions of pandas, so they get an environment of their own.
BENCH := .venv-bench/bin/python -m benchmarks
WITH_REFERENCE := $(if $(REFERENCE),--reference $(REFERENCE))

bench: .venv-bench/ready .venv/ready
	for name in paths kernels single startup panel scaling posterior; do $(BENCH).$$name || exit; done
	.venv-bench/bin/dhm demo -o .venv-bench/demo.png
	for name in cluster_traffic cluster_auto; do $(BIN)/python -m benchmarks.$$name || exit; done
	for name in waits automatic contest planning; do $(BENCH).$$name $(WITH_REFERENCE) || exit; done
	$(if $(REFERENCE),$(BENCH).accuracy tourism short --auto $(WITH_REFERENCE))
	$(BENCH).accuracy $(if $(REFERENCE),earlier earlier_short) colorado $(WITH_REFERENCE)
	for name in responses families parts observations "lattices wikle small colorado table rolling updates" "lattices sweeps" \
		"meshes kriging cholmod posterior colorado united_states" "meshes large"; do \
		$(BENCH).$$name $(WITH_REFERENCE) || exit; done

# The ratios that a slowdown shows in first. They need no peer but statsmodels.
bench-quick: .venv/ready
	for name in "waits growth default" "startup readme" "panel small" "responses four" "kernels series banks" \
		"scaling cores"; do \
		$(BIN)/python -m benchmarks.$$name || exit; done

.venv-bench/ready: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --editable ".[bench]"
	touch $@

.venv-docs/ready: setup.cfg pyproject.toml website/requirements.txt
	$(PYTHON) -m venv .venv-docs
	.venv-docs/bin/pip install --quiet --editable ".[sktime]" --requirement website/requirements.txt
	touch $@

# pip would make the bytecode on one core, and for the libraries' own tests too.
.venv/ready: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[test]"
	-$(BIN)/python -m compileall -qq -j 2 -x /tests/ .venv/lib
	touch $@
