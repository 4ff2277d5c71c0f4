# Each target sets up what it needs in .venv.
PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
PIP := $(BIN)/python -m pip install --quiet --no-compile
# Tests and benchmarks pin torch. The demo, like the package, takes any release from 2.10 on.
TORCH ?= torch==2.13.0
# The CUDA kernels take minutes to build, so they are left out where no GPU could run them.
CUDA ?= $(if $(shell command -v nvidia-smi),,0)
NATIVE := $(wildcard csrc/*.h csrc/simd/* csrc/intervals/*.h csrc/intervals/*/* csrc/segments/* csrc/layers/*)
BUILDING := pyproject.toml setup.py $(wildcard csrc/building/*.py)
FORMATTED := $(NATIVE) $(wildcard benchmarks/gpu/simulator/*.cpp benchmarks/gpu/simulator/core/*)
# Modules are compiled on first use instead of at install, so the result has to be kept.
unexport PYTHONDONTWRITEBYTECODE
# glibc keeps freed memory for the tests, which would spend a fifth of their time on page faults.
KEEP := MALLOC_TRIM_THRESHOLD_=2000000000 MALLOC_MMAP_THRESHOLD_=33554432
PYTEST := OMP_NUM_THREADS=1 $(KEEP) $(BIN)/pytest -q -n 2 --dist loadgroup
# In one process Triton either interprets or compiles, and the simulator needs it to compile.
PYTEST_PTX := TRITON_INTERPRET=0 $(PYTEST) tests/gpu/simulated
# These need no torch, so check-newest runs them on the newest Python and libraries.
export FORMAT_TESTS := tests/model/audio/test_awkward_audio.py tests/model/audio/test_intact.py \
	tests/model/notes/test_awkward_labels.py

.PHONY: demo test test-all lint format bench bench-docs sanitize check-install check-arm check-compilers
.PHONY: check-newest check-versions check-windows check-without-pip check-ptx gpu-report wheels

$(VENV)/.model: $(BUILDING) $(NATIVE)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	SEMICRF_BUILD_CUDA=$(CUDA) $(PIP) -e ".[model]"
	touch $@

# The peers' own dependencies are not needed to run them.
$(VENV)/.dev: $(BUILDING) $(NATIVE)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	SEMICRF_BUILD_CUDA=$(CUDA) $(PIP) $(TORCH) -e ".[dev]"
	$(PIP) --no-deps transkun==2.0.1 torch-optimizer==0.3.0 pytorch-ranger==0.1.1 \
		torch-struct==0.5 flash-semicrf==0.2.0 pytorch-crf==0.7.2 hmmlearn==0.3.3
	touch $@ $(VENV)/.model

demo: $(VENV)/.model
ifndef AUDIO
	rm -f build/demo/piece.wav build/demo/piece.mid
	$(BIN)/semicrf synthesise build/demo/piece.wav
endif
	$(BIN)/semicrf transcribe "$(or $(AUDIO),build/demo/piece.wav)" --mode fast \
		-o build/demo/transcribed.mid --plot build/demo/transcribed.png
	@echo "Wrote build/demo/transcribed.mid and its piano roll, build/demo/transcribed.png"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(FORMATTED)
	$(BIN)/mypy --num-workers 2

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(FORMATTED)

# check-newest has run the tests of file formats.
test: lint check-newest
	$(PYTEST) -m "not slow" $(addprefix --ignore ,$(FORMAT_TESTS)) --ignore tests/gpu/simulated
	$(PYTEST_PTX) -m "not slow and not thorough"

test-all: lint check-newest
	$(PYTEST) --ignore tests/gpu/simulated
	$(PYTEST_PTX)

check-ptx: $(VENV)/.dev
	@# Without these its tests would only skip.
	nvcc --version && g++ --version && $(BIN)/python -c "import triton"
	$(PYTEST) tests/intervals/conformance -m "not gpu" -k cuda
	$(PYTEST_PTX) -m "not slow"

# Only the benchmarks need this peer. Without its dependencies it has no telemetry.
$(VENV)/.openvino: $(VENV)/.dev
	$(PIP) --no-deps openvino
	touch $@

# BENCH takes --model, --sweep, --avx2, --release FOLDER, --audio FILE, --device cuda and pytest's
# own flags.
bench: $(VENV)/.openvino
	mkdir -p build
	$(BIN)/pytest benchmarks -q --benchmark-quiet --benchmark-json build/bench.json $(BENCH)
	$(BIN)/python -m benchmarks.report build/bench.json

bench-docs: $(VENV)/.dev
	$(BIN)/python -m benchmarks.report build/bench.json --docs

# On a machine with a card, for which the pinned torch has to be a CUDA build.
gpu-report: $(VENV)/.dev
	mkdir -p build
	$(BIN)/python -m benchmarks.gpu.report build/gpu-report.md

# The tools that build wheels have an environment of their own, since they need no torch.
TOOLS := build/toolchains/python
$(TOOLS)/.ready:
	$(PYTHON) -m venv $(TOOLS)
	$(TOOLS)/bin/pip install --quiet auditwheel build lief patchelf wheel
	touch $@

# TARGETS may name some of the platforms, such as windows-x86_64.
wheels: $(TOOLS)/.ready
	$(TOOLS)/bin/python csrc/building/wheels.py $(TARGETS)

CHECKS := sanitize check-arm check-compilers check-install check-newest check-versions
CHECKS += check-windows check-without-pip
$(CHECKS): $(VENV)/.dev
	BIN=$(abspath $(BIN)) TORCH=$(TORCH) bash tests/checks/$@.sh
