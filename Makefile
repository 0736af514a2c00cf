PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)-lowest
NEWEST = $(VENV)-newest
CONDA ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name))))
# What touches PyMC, ArviZ or CmdStan. The snippets also meet every other sampler's newest release.
NEWEST_TESTS ?= $(patsubst %,tests/extras/test_%.py,arviz bambi model_evidence pymc pymc_record \
	snippets stan_programs tutorial) \
	tests/extras/test_emcee.py::test_bounds_by_name_and_walkers_as_the_chains_of_f \
	--deselect tests/extras/test_model_evidence.py::test_numpyro

# $(call install,ENV) installs into that environment: with pip, unless UV names the quicker uv.
install = $(if $(UV),$(UV) pip install --python $(1)/bin/python,$(1)/bin/python -m pip install) --quiet

.PHONY: demo test test-extras test-lowest test-newest lint bench docs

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

# Stan's programs are compiled once and kept. conda's CPPFLAGS would overrule the quicker O=1.
test-newest: $(NEWEST)/.installed
	$(CONDA) run --prefix $(abspath $(NEWEST)) env CPPFLAGS= O=1 \
		python -m pytest -o cache_dir=$(NEWEST)/.pytest_cache $(NEWEST_TESTS)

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
	$(call install,$(VENV)) --editable .
	touch $@

# Each extra of pyproject.toml is installed when a target first needs it.
$(VENV)/.%: $(VENV)/.core
	$(call install,$(VENV)) --editable ".[$*]"
	touch $@

$(VENV)-uv/bin/uv:
	$(PYTHON) -m venv $(VENV)-uv
	$(VENV)-uv/bin/python -m pip install --quiet uv

# Each core dependency at the floor that pyproject.toml declares.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python -c 'import sys, tomllib; \
		floors = tomllib.load(sys.stdin.buffer)["project"]["dependencies"]; \
		print("\n".join(floors).replace(">=", "=="))' < pyproject.toml > $(LOWEST)/floors.txt
	$(call install,$(LOWEST)) --constraint $(LOWEST)/floors.txt --editable ".[test]"
	touch $@

# Bambi, PyMC 6 and ArviZ 1 need Python 3.12. CmdStan brings its own compiler.
$(NEWEST)/.created:
	@test -n "$(CONDA)" || { echo "This needs micromamba, mamba or conda, to install Python 3.12" \
		"and CmdStan. Put one of them on the PATH, or name it with CONDA=..." >&2; exit 1; }
	rm -rf $(NEWEST)
	$(CONDA) create --quiet --yes --prefix $(abspath $(NEWEST)) --override-channels \
		--channel conda-forge python=3.12 pip "cmdstan>=2.37"
	touch $@

$(NEWEST)/.installed: $(NEWEST)/.created pyproject.toml
	$(call install,$(NEWEST)) --editable ".[test-extras]"
	touch $@
