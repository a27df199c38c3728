PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Apart, since with the GPU compiler installed and no GPU, JAX complains at every start.
GPU_VENV := $(VENV)/gpu-program
# Apart, since torchvision takes several GB and does not import beside every build of torch.
TORCHVISION_VENV := $(VENV)/torchvision
# Apart, since a new user gets the newest JAX, which needs a newer Python than our oldest.
NEWEST_VENV := $(VENV)/newest
NEWEST_PYTHON ?= $(PYTHON)
NEWEST_TESTS := tests/weights/test_onnx_export.py tests/weights/test_onnx_operators.py \
	tests/weights/test_store.py tests/kernels/test_fused_attention.py \
	tests/kernels/test_precision.py tests/kernels/test_scheduling.py tests/data/pictures/test_volumes.py
# Apart, since it holds several GB of CUDA libraries.
CHECK_VENV := $(VENV)/gpu-check

# Tests import a small part of what is installed, so Python compiles just that, once.
PIP_INSTALL := -m pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test test-gpu-program test-slow test-torchvision test-all lint
.PHONY: install-newest test-newest gpu-check

demo: $(VENV)/.installed
	$(BIN)/cosda demo

install: $(VENV)/.installed-dev $(GPU_VENV)/.installed

test: $(VENV)/.installed-dev test-gpu-program
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not torchvision"

test-gpu-program: $(GPU_VENV)/.installed
	$(GPU_VENV)/bin/pytest -n 2 --dist worksteal -m "not slow" tests/gpu_program

test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow
	$(GPU_VENV)/bin/pytest -n 2 -m slow tests/gpu_program

# The import comes first so that a broken install fails, where the tests would skip.
test-torchvision: $(TORCHVISION_VENV)/.installed
	$(TORCHVISION_VENV)/bin/python -c "import timm, torchvision"
	$(TORCHVISION_VENV)/bin/pytest -m torchvision tests/models tests/weights

install-newest: $(NEWEST_VENV)/.installed

# The export tests train an auto run too. OpenCV is the newest here, and version 4 in `make test`.
test-newest: install-newest
	$(NEWEST_VENV)/bin/python -c "import sys, jax; print(sys.version, 'JAX', jax.__version__)"
	$(NEWEST_VENV)/bin/pytest -n 2 --dist worksteal $(NEWEST_TESTS)

test-all: test test-slow test-newest test-torchvision

# For example: make gpu-check ARGS="--rows deeplab,train --dtypes bfloat16"
gpu-check: $(CHECK_VENV)/.installed
	$(CHECK_VENV)/bin/python -m benchmarks.gpu_check $(ARGS)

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

$(TORCHVISION_VENV)/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv $(TORCHVISION_VENV)
	$(TORCHVISION_VENV)/bin/python $(PIP_INSTALL) ".[torchvision-tests]" hypothesis pytest
	touch $@

$(NEWEST_VENV)/.installed: pyproject.toml | $(BIN)/python
	$(NEWEST_PYTHON) -m venv $(NEWEST_VENV)
	$(NEWEST_VENV)/bin/python $(PIP_INSTALL) ".[onnx]" hypothesis opencv-python-headless pytest-xdist
	touch $@

$(CHECK_VENV)/.installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(CHECK_VENV)
	$(CHECK_VENV)/bin/python $(PIP_INSTALL) ".[gpu-check]"
	touch $@
