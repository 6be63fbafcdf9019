PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
HAS_CUDA = $(shell $(BIN)/pip list 2>/dev/null | grep -E '^jax.cuda[0-9]+.plugin')
WITH_GPU_COMPILER = $(if $(HAS_CUDA),,PYTHONPATH=$(VENV)/gpu-compiler JAX_PLATFORMS=cpu)

.PHONY: demo test test-slow test-oldest lint bench notebooks gpu-bench gpu-check gpu-estimate

demo: $(VENV)/.installed
	$(BIN)/jaxd2d run

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m slow

# Proves the lower bounds in pyproject.toml, by testing on exactly those versions.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(VENV)-oldest/bin/pip install --quiet --editable ".[dev]" \
		$$(grep -oE '"[a-z0-9_]+>=[0-9.]+' pyproject.toml | grep -v hatchling | sed 's/"//; s/>=/==/')
	$(VENV)-oldest/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.throughput

notebooks: $(VENV)/.installed-dev
	$(BIN)/python -m tests.stored_notebooks $(ARGS)

# It installs nothing, so that it runs with no network: in the environment if there is one.
gpu-bench:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu.bench $(ARGS)

# The compiler's packages stay out of the environment, where they would slow every start of JAX.
gpu-check: $(VENV)/.installed $(VENV)/gpu-compiler
	$(WITH_GPU_COMPILER) $(BIN)/python -m benchmarks.gpu.check

gpu-estimate: $(VENV)/.installed $(VENV)/gpu-compiler
	$(WITH_GPU_COMPILER) JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks.gpu.estimate $(ARGS)

$(VENV)/gpu-compiler: $(VENV)/.installed
	rm -rf $@
	$(BIN)/pip install --quiet --target $@ nvidia-cuda-nvcc-cu12 \
		jax-cuda12-plugin==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
