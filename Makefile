# Each target makes the environment it needs. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
# Python compiles the few modules that are used, once, in far less time than pip takes for all.
INSTALL := $(BIN)/pip install -q --no-compile -c constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest lint

demo: .venv/.installed
	$(BIN)/torchrel run configs/rough.yaml
	$(BIN)/torchrel run configs/meatball.yaml
	$(BIN)/torchrel run configs/tie_rod.yaml

test: lint pytest

pytest: .venv/.installed
	$(PYTEST)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

# torch goes in first and alone, so that nothing else chooses its build.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) -e ".[dev]"
	touch $@
