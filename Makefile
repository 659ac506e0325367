PYTHON ?= python3
BIN := .venv/bin

NEWEST_PYTHON := 3.14
# The examples, which reach every public call, and the tests that depend most on other libraries' files and tables.
FAST_TESTS := fasjem_bio tests/genes tests/io/expression tests/db/test_readers.py tests/cells/test_samples.py \
	tests/results/test_export.py tests/results/test_result.py tests/tl/test_interface.py -k "not damage and not stand-in"
PYTEST := pytest --numprocesses auto --maxprocesses 4 --dist loadfile -q

.PHONY: demo test test-newest lint docs

demo: .venv/installed
	$(BIN)/fasjem-bio demo --force

# One BLAS thread a process is faster here than many threads on small matrices.
test: .venv/installed-test
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST)

test-newest: .venv/newest/installed
	OMP_NUM_THREADS=1 .venv/newest/bin/$(PYTEST) $(FAST_TESTS)

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir site/.doctrees . site/html

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# The newest Python for which all dependencies have wheels, and the newest of each. MuData does not yet import beside those.
.venv/newest/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	rm -rf $(@D)
	if command -v micromamba >/dev/null; then micromamba create --quiet --yes --prefix ./$(@D) --channel conda-forge python=$(NEWEST_PYTHON) >/dev/null; \
	else $(BIN)/python -m uv venv --quiet --python $(NEWEST_PYTHON) $(@D); fi
	$(BIN)/python -m uv pip install --quiet --python $(@D)/bin/python --editable ".[dask,excel]" hypothesis pytest pytest-xdist
	touch $@
