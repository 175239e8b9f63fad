PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
OLDER := .venv/older-frameworks
OLDEST := .venv/oldest
NEWEST := .venv/newest

# One test process to a core, with one thread each.
test quick versions: export OMP_NUM_THREADS := 1
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo quick test versions lint bench

demo: $(INSTALLED)
	$(BIN)/python examples/quickstart.py

quick: $(INSTALLED)
	$(BIN)/python $(PYTEST) -m "not slow"

test: $(INSTALLED) $(OLDER)/.installed
	PYTHONPATH=$(OLDER) $(BIN)/python -m pytest tests/adapters
	$(BIN)/python $(PYTEST)

versions: $(OLDEST)/.installed $(NEWEST)/.installed
	$(OLDEST)/bin/python $(PYTEST) -m "(compiles or not slow) and not newest_frameworks" --disable-warnings
	$(NEWEST)/bin/python -m pytest tests/test_docs.py -k README

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy dct_encode adapters

bench: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py $(if $(DATA),--data $(DATA))

$(INSTALLED): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -r requirements-dev.txt
	touch $@

# The oldest supported frameworks, put ahead of the newest ones on the path.
$(OLDER)/.installed: | $(INSTALLED)
	$(BIN)/python -m pip install --no-deps --upgrade --target $(OLDER) snntorch==0.9.4 spikingjelly==0.0.0.0.14
	touch $@

$(OLDEST)/.installed: pyproject.toml requirements-oldest.txt
	python=$$(.ci/find-python 3.10) && $$python -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install -r requirements-oldest.txt -e .
	touch $@

$(NEWEST)/.installed: pyproject.toml
	python=$$(.ci/find-python 3.14 3.13) && $$python -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --upgrade -e ".[snntorch,spikingjelly,plots]" hypothesis pytest
	touch $@
