PYTHON ?= python3
BIN := .venv/bin

.PHONY: run train kernels test test-slow test-all lint docs sionna

run: .venv/installed
	$(BIN)/python solve.py $(ARGS)

train: .venv/installed
	$(BIN)/python train.py $(ARGS)

kernels: .venv/installed
	$(BIN)/python -m fimtorch.cli.compile

test: kernels
	$(BIN)/python -m pytest -q -n 2 -m "not slow" $(ARGS)

test-slow: .venv/installed
	$(BIN)/python -m fimtorch.cli.compile --double
	$(BIN)/python -m pytest -q -n 2 -m slow $(ARGS)
	$(BIN)/python -m pytest -q -n 2 -m "shapes and not slow" --jaxtyping-packages=fimtorch,shape_checks.check

test-all: test test-slow

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build --strict

sionna: .venv/installed
	$(BIN)/python -m pip install -q -c pins.txt -e ".[sionna]"

.venv/installed: pins.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c pins.txt -e ".[test,lint,docs]"
	touch $@
