# `make demo` and `make test` need only make and some Python 3.12 or newer, which they find themselves.
# To choose the interpreter: make test PYTHON=/path/to/python

VENV ?= .venv
BIN := $(VENV)/bin
LOWEST_VENV ?= .venv-lowest
PYTEST_ARGS ?= -n 2 --dist loadfile

# Each candidate is run, since a name on PATH may be an older Python or a shim that does not work.
# Versions that all the dependencies have wheels for come first.
CANDIDATES = $(or $(PYTHON),$(foreach version,3.12 3.13 3.14, \
	python$(version) \
	"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/$(version)*/bin/python3 \
	"$$HOME"/.local/share/uv/python/cpython-$(version)*/bin/python3 \
	"$$HOME"/.local/share/mise/installs/python/$(version)*/bin/python3 \
	"$$HOME"/.asdf/installs/python/$(version)*/bin/python3 \
	/opt/homebrew/bin/python$(version) /usr/local/bin/python$(version) /usr/bin/python$(version)) \
	python3 python $(foreach minor,15 16 17 18,python3.$(minor)) \
	"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/*/bin/python3)

.PHONY: demo test test-lowest lint clean

demo: $(VENV)/.has-plot
	mkdir -p demo
	$(BIN)/python -c "from bayes_stcar.datasets import simulated_storm; simulated_storm().to_netcdf('demo/storm.nc')"
	$(BIN)/bayes-stcar nowcast demo/storm.nc -o demo/nowcast.nc --seed 1
	$(BIN)/bayes-stcar plot demo/nowcast.nc -o demo/nowcast.png
	@echo "The ensemble is demo/nowcast.nc, and its picture demo/nowcast.png"

test: $(VENV)/$(if $(LOWEST),.at-lowest,.has-dev)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_ARGS)

# The same tests, with each dependency of the package and its `all` extra at its lower bound.
# Use Python 3.12: the oldest releases have no wheels for later ones.
test-lowest:
	$(MAKE) test VENV=$(LOWEST_VENV) LOWEST=yes

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

clean:
	rm -rf $(VENV) $(LOWEST_VENV) demo

$(VENV)/.has-%: pyproject.toml $(VENV)/.made
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@

$(VENV)/.at-lowest: pyproject.toml .ci/lowest.py $(VENV)/.made
	$(BIN)/python .ci/lowest.py > $(VENV)/lowest.txt
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --requirement $(VENV)/lowest.txt --editable ".[all]"
	@touch $@

$(VENV)/.made:
	@for python in $(CANDIDATES); do \
		if "$$python" -c "import sys; sys.exit(sys.version_info < (3, 12))" >/dev/null 2>&1 \
			&& "$$python" -m venv $(VENV) >/dev/null 2>&1; then \
			echo "Made $(VENV) with $$($(BIN)/python --version)"; touch $@; exit 0; \
		fi; \
	done; \
	echo "Found no Python 3.12 or newer with its venv module. Install one, or pass PYTHON=/path/to/python" >&2; \
	exit 1
