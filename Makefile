# Each target makes the virtual environment that it needs. Only Python 3.11+ is assumed.
PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv
PICTURES ?= ../shared/data/training
# uv compiles no bytecode, so Python must keep it, or each process would start three times as slowly.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint pytest docs wheel oldest bench bench-quick notebooks train

demo: .venv/demo
	$(BIN)/denoise --demo
	$(BIN)/facerec demo

test: lint pytest

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The tests run side by side, so BLAS's idle threads must not spin.
pytest: .venv/test
	OPENBLAS_THREAD_TIMEOUT=4 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

docs: .venv/docs
	$(BIN)/python -m docs.build
	PATH="$(CURDIR)/$(BIN):$$PATH" zensical build --clean --strict

# Install the wheel with no extra, and run both commands from another folder.
wheel: | $(UV)
	PYTHON=$(PYTHON) bash tests/installed.sh

# Run the tests on the oldest versions that pyproject.toml allows. They need Python 3.11 or 3.12.
oldest:
	PYTHON=$(PYTHON) bash tests/oldest.sh

bench: .venv/bench
	$(BIN)/python -m benchmarks

bench-quick: .venv/bench
	$(BIN)/python -m benchmarks --quick

# If the benchmarks' peers have brought tqdm, its warning would be saved, with a local path.
notebooks: .venv/notebooks
	PATH="$(CURDIR)/$(BIN):$$PATH" PYTHONWARNINGS="ignore:IProgress not found" \
	  jupyter execute --inplace notebooks/*.ipynb

# The two settings stop glibc from returning each step's memory to the system, which is slow.
train: .venv/train
	MALLOC_TRIM_THRESHOLD_=4000000000 MALLOC_MMAP_THRESHOLD_=1000000000 \
	  $(BIN)/python -m training "$(PICTURES)"

# uv installs several times as fast as pip does.
$(UV):
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

.venv/%: pyproject.toml | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --editable ".[$*]"
	touch $@
