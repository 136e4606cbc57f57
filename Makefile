# `make run` and `make test` each set up what they need in $(VENV), and `make web` in $(WEB_VENV).
PYTHON ?= python3
VENV ?= .venv
WEB_VENV ?= .venv-web
# For `make gpu-check`; gpu-cu12 if the driver is for CUDA 12.
GPU_EXTRA ?= gpu
# For `make gpu-check`: a Python that has TDNet and its test extra, to be checked as it is.
GPU_PYTHON ?=
# For `make gpu-bundle`: a Python of the same version as the host's.
HOST_PYTHON ?= python3.12
# For both: a folder of pictures for the benchmarks, in place of scikit-image's.
PICTURES ?=
WITH_PICTURES := $(if $(PICTURES),--pictures "$(PICTURES)")
BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml kernels/CMakeLists.txt $(wildcard kernels/native/*.* kernels/native/*/*)
WEB_INPUTS := $(wildcard runtime/web/*.py runtime/web/src/* runtime/web/native/* kernels/native/*.h \
	kernels/native/*/* runtime/tdnet/model/shipped/*/manifest.json)

# The test install leaves bytecode to first use; without it, each process would compile torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test lint web gpu-check gpu-bundle

run: $(VENV)/.run
	$(BIN)/python examples/round_trip.py

# The browser's tests are skipped until `make web` has been run once.
test: $(VENV)/.dev $(if $(wildcard $(WEB_VENV)/.tools),runtime/web/dist/built.mjs)
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy runtime/web/build.py runtime/web/pack_model.py
	$(BIN)/lint-imports

# `make web` always builds, since it also packs whichever light models TDNET_MODELS leads to.
web runtime/web/dist/built.mjs: $(WEB_VENV)/.tools $(WEB_INPUTS)
	$(WEB_VENV)/bin/python runtime/web/build.py

$(WEB_VENV)/.tools: runtime/web/requirements.txt
	$(PYTHON) -m venv $(WEB_VENV)
	$(WEB_VENV)/bin/pip install --quiet --no-compile --requirement $<
	@touch $@

# In an environment of its own: the GPU packages would change what the other tests see.
gpu-check:
ifdef GPU_PYTHON
	$(GPU_PYTHON) benchmarks/gpu_check.py --minutes 60 $(WITH_PICTURES)
else
	$(MAKE) VENV=$(VENV)-$(GPU_EXTRA) $(VENV)-$(GPU_EXTRA)/bin/python
	$(VENV)-$(GPU_EXTRA)/bin/python benchmarks/gpu_check.py --minutes 60 $(WITH_PICTURES) --install $(GPU_EXTRA)
endif

gpu-bundle: $(VENV)/.dev
	PYTHONPATH=benchmarks $(BIN)/python -m on_card.bundle gpu-bundle --python "$(HOST_PYTHON)" $(WITH_PICTURES)

$(BIN)/python:
	@command -v $(firstword $(CXX)) >/dev/null || { echo "TDNet needs a C++17 compiler: install g++ or clang++."; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable . scikit-image
	@touch $@

$(VENV)/.dev: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]" "torch==2.13.0"
	@touch $@ $(VENV)/.run
