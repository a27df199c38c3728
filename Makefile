PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Apart, since with the GPU compiler installed and no GPU, JAX complains at every start.
GPU_VENV := $(VENV)/gpu-program

# Tests import a small part of what is installed, so Python compiles just that, once.
PIP_INSTALL := -m pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-gpu-program test-all lint

demo: $(VENV)/.installed
	$(BIN)/cosda demo

install: $(VENV)/.installed-dev $(GPU_VENV)/.installed

test: $(VENV)/.installed-dev test-gpu-program
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-gpu-program: $(GPU_VENV)/.installed
	$(GPU_VENV)/bin/pytest -n 2 --dist worksteal -m "not slow" tests/gpu_program

test-all: test
	$(BIN)/pytest -n 2 --dist worksteal -m slow
	$(GPU_VENV)/bin/pytest -n 2 -m slow tests/gpu_program

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP_INSTALL) ".[dev]"
	touch $@ $(VENV)/.installed

$(GPU_VENV)/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python $(PIP_INSTALL) ".[gpu-program]" hypothesis pytest-xdist
	touch $@
