PYTHON ?= python3
VENV ?= .venv

.PHONY: run test test-quick lint test-lowest

run: $(VENV)/.installed
	$(VENV)/bin/decpomdp solve box-pushing --horizon 100

test: $(VENV)/.installed-test
	$(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

test-quick: $(VENV)/.installed-test
	$(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

# The tests, with each dependency at the lowest version that pyproject.toml allows.
LOWEST = $(abspath $(VENV))-lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed 's/\[[a-z,]*\]//g' pyproject.toml | grep -oE '"[a-z0-9-]+>=[0-9.]+' \
		| sed 's/"//; s/>=/==/' | grep -v setuptools > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/pins.txt --editable '.[test]'
	NUMBA_CACHE_DIR=$(LOWEST)/kernels $(LOWEST)/bin/pytest -W ignore::DeprecationWarning

lint: $(VENV)/.installed-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install --quiet --editable '.[$*]'
	touch $@
