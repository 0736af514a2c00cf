PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)-lowest

.PHONY: demo test test-extras test-lowest lint bench docs

demo: $(VENV)/.core
	$(BIN)/python -m zvframework demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto

test-extras: $(VENV)/.test-extras
	$(BIN)/python -m pytest tests/extras

# These reach every core dependency, and each kind of estimate.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest -n auto $(patsubst %,tests/test_%.py,closed_forms command \
		derivatives estimator limits memory mixing pickling progress samplers saving summary)

bench: $(VENV)/.test-extras
	$(BIN)/python -m benchmarks.speed

docs: $(VENV)/.docs docs/_build/.current
	$(BIN)/python -m sphinx --quiet --fail-on-warning -d docs/_build/doctrees docs docs/_build/html
	@echo "The manual is at docs/_build/html/index.html"

# The output of each page's code is kept until that code or the library changes.
docs/_build/.current: $(shell find zvframework docs/_ext -name '*.py')
	rm -rf docs/_build docs/reference
	mkdir docs/_build
	touch $@

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Each extra of pyproject.toml is installed when a target first needs it.
$(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Each core dependency at the floor that pyproject.toml declares.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -c 'import sys, tomllib; \
		floors = tomllib.load(sys.stdin.buffer)["project"]["dependencies"]; \
		print("\n".join(floors).replace(">=", "=="))' < pyproject.toml > $(LOWEST)/floors.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/floors.txt --editable ".[test]"
	touch $@
