# `make` needs only python3 (3.11 or later). Pass options as in `make ARGS="--scale quick"`.
# Each target installs what it needs into .venv, at the versions of requirements.lock.
PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# pip compiles nothing, so Python must be free to keep the bytecode of what it imports.
unexport PYTHONDONTWRITEBYTECODE
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
MAIN := .venv/ready
LAB := .venv/ready-lab
DASK := .venv/ready-dask
DOCS := .venv/ready-docs
DEV := .venv/ready-dev
RUN := $(MAIN) $(if $(findstring --scheduler,$(ARGS)),$(DASK))

.PHONY: reproduce quick check record docs test test-fast lint bench calibrate lab lock release clean
.NOTPARALLEL:

reproduce: $(RUN)  ## every table and figure at the papers' scale, into build/
	$(BIN)/python -m fluidlib reproduce $(ARGS)

quick: $(RUN)  ## the same with small samples
	$(BIN)/python -m fluidlib reproduce --scale quick $(ARGS)

check: $(MAIN)  ## compare build/ with the committed results; for another seed or scale, ARGS=--verdicts
	$(BIN)/python -m fluidlib check $(ARGS)

record: $(RUN)  ## write over the committed notebooks, results and figures
	$(BIN)/python scripts/record_extensions.py
	$(BIN)/python -m fluidlib reproduce --out . $(ARGS)

docs: $(DOCS)  ## the manual as a site, with the report and the notebooks, into build/manual/
	$(BIN)/python scripts/build_manual.py $(ARGS)

test: lint  ## all tests, among them the building of the manual
	$(PYTEST) $(ARGS)

test-fast: $(DEV)  ## for use while working: no types, notebooks, browser or long simulations
	$(BIN)/ruff check .
	$(PYTEST) -m "not slow" $(ARGS)

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy

bench: $(DEV)
	$(BIN)/python benchmarks/bench.py $(ARGS)

calibrate: $(DEV)
	$(BIN)/python benchmarks/calibrate.py $(ARGS)

lab: $(LAB)  ## saving either half of a notebook's pair updates the other
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m jupyterlab --LabApp.default_url=/lab/tree/notebooks/START_HERE.ipynb \
		--ContentsManager.pre_save_hook=fluidlib.companion.lab.before_saving $(ARGS)

lock: $(MAIN)  ## pin what pyproject.toml asks for; ARGS=--upgrade also moves the pins that still fit
	$(INSTALL) uv
	$(BIN)/uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11.0 \
		--only-binary :all: --no-header --no-annotate --output-file requirements.lock $(ARGS)

release: $(DEV)  ## hold all later code to the promises of a commit: make release COMMIT=519728b
	$(BIN)/python tests/released/add_release.py $(COMMIT)

clean:
	rm -rf build html index.html

$(MAIN): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=...")'
	@echo "Setting up .venv, which takes about half a minute"
	$(PYTHON) -m venv .venv
	$(INSTALL) --constraint requirements.lock --editable .
	touch $@

.venv/ready-%: $(MAIN)
	@echo "Adding the extra [$*] to .venv"
	$(INSTALL) --constraint requirements.lock --editable ".[$*]"
	touch $@
