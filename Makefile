PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test calibrate bench

demo: .venv/ready
	$(BIN)/dhm demo

test: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2

calibrate: .venv/ready
	$(BIN)/pytest -q -n 2 -m calibration

.venv/ready: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@
