# Every target builds the environment that it needs in .venv.
PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin
# Each test process takes one core.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
CORE_TESTS := tests/qp/test_solver.py tests/test_functional.py tests/test_table1.py tests/report
# Those that depend on torch's internals: tracing, kinks and modes.
TORCH_TESTS := tests/internals tests/tracing tests/problem/test_kinks.py tests/problem/test_modes.py \
	tests/problem/test_entry.py tests/algorithm/test_kinks.py
# Each dependency's floor, as the one version to take.
FLOORS = $(shell sed -n 's/^    "\([a-z]*\)>=\([^"]*\)",$$/\1==\2/p' pyproject.toml)
# The simulator is slow, so CI leaves out the long runs that keep a single problem on the device.
QUICK := not low_rank and not (qpth and (test_hard_problems or test_faults or test_derivatives))
DEVICE ?= cuda
INSTALL = $(BIN)/pip install --quiet $(PIP_FLAGS)
# Compiling all of torch takes most of an install's time, so the tests compile and keep only what they use.
.venv/has-test .venv/numpy2 .venv/newest/has-test .venv/lowest/has-test: PIP_FLAGS := --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test gpu test-numpy2 test-newest test-newest-torch test-lowest lint benchmarks-environment

demo: .venv/has-examples
	$(BIN)/python examples/demo.py

# Any warning fails the build, and a broken link is one.
docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . site

test: .venv/has-test
	$(PYTEST)
	$(PYTEST) --device sim -k "$(QUICK)"

# For the owner of a GPU: the tests that take a device, and then the benchmark of batches by both paths.
gpu: .venv/has-test .venv/has-benchmarks
	$(BIN)/pytest -q --device $(DEVICE)
	$(BIN)/python -m benchmarks.batches --device $(DEVICE)
	$(BIN)/python -m benchmarks.batches --device $(DEVICE) --options device_kernel=True

# qpth declares numpy<2, so NumPy 2 goes into a folder of its own, ahead of the environment's.
test-numpy2: .venv/has-test .venv/numpy2
	PYTHONPATH=.venv/numpy2 $(BIN)/python -c "import numpy; assert numpy.__version__ >= '2'"
	PYTHONPATH=$(CURDIR)/.venv/numpy2 $(PYTEST) $(CORE_TESTS)

# Each of these environments takes about 6 GB, since PyPI's torch brings CUDA with it.
test-newest test-lowest: test-%: .venv/%/has-test
	$(subst $(BIN),.venv/$*/bin,$(PYTEST))

test-newest-torch: .venv/newest/has-test
	$(subst $(BIN),.venv/newest/bin,$(PYTEST)) $(TORCH_TESTS)

.venv/newest/has-test .venv/lowest/has-test: .venv/%/has-test: pyproject.toml
	$(PYTHON) -m venv --clear .venv/$*
	.venv/$*/bin/pip install --quiet $(PIP_FLAGS) $(if $(filter lowest,$*),$(FLOORS)) --editable ".[test]"
	touch $@

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks-environment: .venv/has-benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) "$(TORCH)" --editable ".[$*]"
	touch $@

.venv/numpy2: | $(BIN)/python
	$(INSTALL) --no-deps --target $@ "numpy>=2,<2.5"
