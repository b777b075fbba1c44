# Each target makes the environment that it needs. Nothing is installed outside this folder.
PYTHON ?= python3
VENV ?= .venv
LOWEST ?= .venv-lowest
KIT ?= offline-kit

BIN = $(VENV)/bin
PIP = $(BIN)/python -m pip --disable-pip-version-check
UV_INSTALL = $(LOWEST)/bin/uv pip install --python $(LOWEST)
# A process and one thread for each core. Tests start many programs, which should not each compile.
SPREAD ?= --numprocesses logical --maxprocesses 4 --dist loadfile
TEST_ENV = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=

.PHONY: help demo test test-lowest lint offline-kit

help:
	@echo "make demo                plant an overlay and a mark in a small dataset, and find them"
	@echo "make test                run the tests"
	@echo "make test-lowest         run them on the lowest versions that pyproject.toml allows"
	@echo "make lint                run ruff, import-linter and mypy"
	@echo "make offline-kit         gather the wheels that install the scanner with no network"
	@echo "make offline-kit CUDA=1  the same, with the CUDA libraries"
	@echo "make offline-kit TRAIN=1 the same, with all that an audit needs, and the encoder"

demo: $(VENV)/.train
	$(BIN)/vbd demo

test: $(VENV)/.dev
	$(TEST_ENV) $(BIN)/python -m pytest $(SPREAD) $(PYTEST_ARGS)

test-lowest: $(LOWEST)/.installed
	$(TEST_ENV) $(LOWEST)/bin/python -m pytest $(SPREAD) $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

WITH_CUDA = $(filter-out 0 no,$(CUDA))
WITH_TRAIN = $(filter-out 0 no,$(TRAIN))

offline-kit: $(VENV)/.made $(if $(WITH_TRAIN),$(VENV)/.train)
	$(PIP) wheel --quiet -c constraints.txt --wheel-dir "$(KIT)" '.$(EXTRA)'
	cp constraints.txt "$(KIT)"
	$(if $(WITH_TRAIN),$(BIN)/python -m vbd_train.encoder "$(KIT)/encoder")
	@echo "Copy $(KIT) to the station, and there run:" >&2
	@echo "  pip install --no-index --find-links $(KIT) -c $(KIT)/constraints.txt 'vbd$(EXTRA)'" >&2

COMMA = ,
EXTRA = $(if $(WITH_TRAIN),[train$(if $(WITH_CUDA),$(COMMA)cuda)],$(if $(WITH_CUDA),[cuda]))

$(VENV)/.made:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"VBD needs Python 3.11 or later. Name one: make PYTHON=python3.11 $(MAKECMDGOALS)")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	@touch $@

# The install copies cli.py under the name vbd_cli.py, so a change to it needs a new one.
$(VENV)/.train: $(VENV)/.made pyproject.toml constraints.txt cli.py
	$(PIP) install -c constraints.txt -e '.[train]'
	@touch $@

$(VENV)/.dev: $(VENV)/.made pyproject.toml constraints.txt cli.py
	$(PIP) install -c constraints.txt -e '.[train,dask,peers,dev]'
	@touch $@ $(VENV)/.train

# pip cannot choose lowest versions. The linters stay out, as they would raise rich's.
$(LOWEST)/.installed: pyproject.toml cli.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip --disable-pip-version-check install --quiet uv
	$(UV_INSTALL) --resolution lowest-direct -e '.[train,dask,cuda,parquet,hdf5,peers]'
	$(UV_INSTALL) pytest pytest-xdist hypothesis build hatchling
	@touch $@
