# PYTHON chooses the interpreter, and with it the PyMC generation; each gets its own environment.
PYTHON ?= python3
# Test files and folders to leave out
SKIP ?=
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print(*sys.version_info[:2], sep=".")')
BIN := $(VENV)/bin

ifneq ($(wildcard ../shared/data),)
export SHELFWISE_DATA ?= $(abspath ../shared/data)
endif

# Numba notices a change to a kernel's own file, but not to the kernels that it calls, so the cache is
# named after them all.
export NUMBA_CACHE_DIR := $(CURDIR)/$(VENV)/numba-$(shell cat $$(grep -rl --include='*.py' kernels.jit shelfwise | sort) shelfwise/kernels/jit.py | cksum | cut -d' ' -f1)

.PHONY: demo test install-check notebooks api priors bounds

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

demo: $(VENV)/ready
	$(BIN)/shelfwise demo

test: $(VENV)/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest -q $(addprefix --ignore=,$(SKIP))

# The demo from a built wheel and from a git URL, outside the checkout, with the dependencies above.
install-check: $(VENV)/ready
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; unset NUMBA_CACHE_DIR; \
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir $$scratch .; \
	for source in $$scratch/*.whl git+file://$(CURDIR); do \
		rm -rf $$scratch/site $$scratch/out; \
		$(BIN)/pip install --quiet --no-deps --target $$scratch/site $$source; \
		(cd $$scratch && PYTHONPATH=site $(CURDIR)/$(BIN)/python site/bin/shelfwise demo --out out --method fast); \
	done

notebooks: $(VENV)/ready
	$(BIN)/pip install --quiet --editable '.[notebooks]'
	$(BIN)/python notebooks/refresh.py

api: $(VENV)/ready
	$(BIN)/python docs/build_api.py

# The tests that feed kernels directly, with every array index checked. Such kernels need a cache of their own.
bounds: $(VENV)/ready
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(NUMBA_CACHE_DIR)-bounds $(BIN)/pytest -q -m hypothesis tests

priors: $(VENV)/ready
	$(BIN)/python scripts/learn_priors.py

bench-%: $(VENV)/ready
	$(BIN)/pip install --quiet --editable '.[benchmark]'
	$(BIN)/python benchmarks/$*.py
