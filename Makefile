PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
OLDER := .venv/older-frameworks

# One test process to a core, with one thread each.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo quick test lint bench

demo: $(INSTALLED)
	$(BIN)/python examples/quickstart.py

quick: $(INSTALLED)
	$(PYTEST) -m "not slow"

test: $(INSTALLED) $(OLDER)/.installed
	PYTHONPATH=$(OLDER) $(BIN)/python -m pytest tests/adapters
	$(PYTEST)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy dct_encode adapters

bench: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py

$(INSTALLED): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -r requirements-dev.txt
	touch $@

# The oldest supported frameworks, put ahead of the newest ones on the path.
$(OLDER)/.installed: | $(INSTALLED)
	$(BIN)/python -m pip install --no-deps --upgrade --target $(OLDER) snntorch==0.9.4 spikingjelly==0.0.0.0.14
	touch $@
