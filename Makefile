PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
DEMO := .venv/.demo
OLDER := .venv/older-frameworks
OLDEST := .venv/oldest
NEWEST := .venv/newest
SINABS := .venv/sinabs
KERNELS := dct_encode/backends/cpu/kernels/library.so

# One test process to a core, with one thread each.
test test-long quick versions: export OMP_NUM_THREADS := 1
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo kernels quick test test-long versions lint docs bench gpu gpu-results c-compiler arm-tools

demo: $(DEMO)
	$(BIN)/python examples/quickstart.py

quick: $(KERNELS)
	$(BIN)/python $(PYTEST) -m "not slow and not long and not sinabs"

test: $(KERNELS)
	$(BIN)/python $(PYTEST) -m "not long and not sinabs"

test-long: $(KERNELS) arm-tools
	$(BIN)/python $(PYTEST) -m long

versions: $(KERNELS) $(OLDER)/.installed $(OLDEST)/.installed $(NEWEST)/.installed $(SINABS)/.installed
	$(BIN)/python -m pytest tests/export -m sinabs --disable-warnings
	PYTHONPATH=$(OLDER) $(BIN)/python $(PYTEST) tests/adapters -m "not newest_frameworks and not long" --disable-warnings
	$(OLDEST)/bin/python $(PYTEST) -m "(compiles or not slow) and not long and not newest_frameworks and not sinabs" --disable-warnings
	$(NEWEST)/bin/python -m pytest tests/test_docs.py -k README

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy dct_encode adapters

docs: $(INSTALLED)
	$(BIN)/mkdocs build

bench: $(KERNELS)
	$(BIN)/python benchmarks/speed.py $(if $(DATA),--data $(DATA)) $(if $(IMAGENET),--imagenet $(IMAGENET))

gpu: $(INSTALLED)
	$(BIN)/python benchmarks/gpu.py

gpu-results: $(INSTALLED)
	$(BIN)/python examples/recipes/gpu_results.py $(if $(DATA),--data $(DATA))

kernels: $(KERNELS)

# An install goes on without the kernels if they do not compile. Here that is an error, and so is a warning.
$(KERNELS): setup.py $(wildcard $(dir $(KERNELS))*.[ch]) $(INSTALLED) | c-compiler
	rm -f $@
	CC="$(CC) -Werror" $(BIN)/python setup.py --quiet build_ext --inplace
	test -f $@

c-compiler:
	.ci/install cc gcc libc6-dev
	.ci/install c++ g++

arm-tools:
	.ci/install arm-none-eabi-gcc gcc-arm-none-eabi libnewlib-arm-none-eabi
	.ci/install qemu-system-arm qemu-system-arm
	.ci/install aarch64-linux-gnu-gcc gcc-aarch64-linux-gnu libc6-dev-arm64-cross
	.ci/install qemu-aarch64 qemu-user

$(DEMO): pyproject.toml requirements-demo.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -r requirements-demo.txt
	touch $@

$(INSTALLED): pyproject.toml requirements-demo.txt requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -r requirements-dev.txt
	touch $@ $(DEMO)

# The oldest supported frameworks, put ahead of the newest ones on the path.
$(OLDER)/.installed: | $(INSTALLED)
	$(BIN)/python -m pip install --no-deps --upgrade --target $(OLDER) snntorch==0.9.4 spikingjelly==0.0.0.0.14
	touch $@

# Likewise Sinabs, which pins an older nir.
$(SINABS)/.installed: | $(INSTALLED)
	$(BIN)/python -m pip install --no-deps --upgrade --target $(SINABS) sinabs==3.1.3 nir==1.0.4 nirtorch==1.0 pbr
	touch $@

$(OLDEST)/.installed: pyproject.toml requirements-oldest.txt
	python=$$(.ci/find-python 3.10) && $$python -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --no-compile -r requirements-oldest.txt -e .
	touch $@

$(NEWEST)/.installed: pyproject.toml
	python=$$(.ci/find-python 3.14 3.13) && $$python -m venv $(NEWEST)
	$(NEWEST)/bin/python -m pip install --no-compile --upgrade -e ".[snntorch,spikingjelly,plots]" hypothesis pytest
	touch $@
