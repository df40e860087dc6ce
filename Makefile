PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many interpreters, which would each compile the source again.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=

.PHONY: demo test test-slow test-all test-lowest site benchmarks

demo: $(VENV)/has-cases
	$(BIN)/tailprob run examples/beam/study.toml
	@echo
	$(BIN)/tailprob grid case2383wp --random generators --relative-sd 0.5 --angle-limit 1rad --seed 1

test: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy & types=$$!; $(PYTEST) $(BIN)/pytest -q -rs -n auto --dist worksteal --quick && wait $$types

# Most of the slow tests are further cases of one that `test` runs.
test-slow: $(VENV)/has-test
	$(PYTEST) $(BIN)/pytest -q -rs -n auto --dist worksteal --slow

test-all: $(VENV)/has-test
	$(PYTEST) $(BIN)/pytest -q -rs -n auto --dist worksteal

# On the oldest versions that pyproject.toml allows, the extras' too.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	grep -oE '"[a-z][a-z0-9-]*>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(VENV)-lowest/floors.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --constraint $(VENV)-lowest/floors.txt --editable ".[test]"
	$(PYTEST) $(VENV)-lowest/bin/pytest -q -n auto --dist worksteal --quick

site: $(VENV)/has-site
	PYTHONPATH=tools $(BIN)/zensical build --strict --clean

benchmarks: $(VENV)/has-benchmarks
	$(BIN)/python benchmarks/run_all.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stem is the extra to install.
$(VENV)/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	@touch $@
