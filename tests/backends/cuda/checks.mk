# Checks of the CUDA back end; see docs/cuda.md. Run from the root of the repository.

PYTHON ?= python
CUDA_BUILD := build/cuda

.PHONY: cuda-check cuda-compile cuda-host cuda-thread cuda-address cuda-resources gpu-test
cuda-check: cuda-compile cuda-host cuda-thread cuda-address

# Compiles for sm_80 and sm_90 with warnings as errors, prints what ptxas reports, and tests the
# module as far as it runs without a GPU.
cuda-compile:
	$(PYTHON) tests/backends/cuda/compile.py $(CUDA_BUILD)/device
	$(PYTHON) -m pytest -q tests/backends/cuda/test_build.py

# Compiles likewise, and writes the report into the manual.
cuda-resources:
	$(PYTHON) tests/backends/cuda/compile.py $(CUDA_BUILD)/device --manual docs/cuda.md

cuda-host:
	$(PYTHON) -m pytest tests/backends/cuda

# A sanitizer's runtime must be loaded before Python. torch's own threads are not instrumented, and
# Python does not free everything at exit. The smallest and largest dtypes stand for all four.
cuda-thread: SANITIZER_RUNTIME := libtsan.so
cuda-address: SANITIZER_RUNTIME := libasan.so
cuda-thread cuda-address: cuda-%: $(CUDA_BUILD)/%/_cuda.so
	LD_PRELOAD="$$($(CXX) -print-file-name=$(SANITIZER_RUNTIME)) $$($(CXX) -print-file-name=libstdc++.so)" \
	  TSAN_OPTIONS=halt_on_error=1 ASAN_OPTIONS=detect_leaks=0 OMP_NUM_THREADS=1 FULLQR_EMULATOR=$< \
	  $$($(PYTHON) -c 'import sys; print(sys.executable)') -m pytest -q --capture=sys \
	  tests/backends/cuda/test_kernels.py -k "not (gpu or float64 or complex64)"

# The whole suite, on a machine with a GPU.
gpu-test:
	FULLQR_BUILD_CUDA=1 $(PYTHON) setup.py build_ext --inplace
	$(PYTHON) -m pytest --device cuda

# The module with the host in place of a GPU: plain, or with the sanitizer that names its folder.
# It fuses multiply-adds, as nvcc does, where the processor has them.
EMULATOR_FLAGS = -std=c++17 -O1 -march=native -ffp-contract=fast -fexpensive-optimizations \
  -fPIC -fvisibility=hidden -pthread -Wall -Wextra -Werror \
  -DFULLQR_TARGET=cuda -Icsrc $(patsubst -I%,-isystem %,$(shell $(PYTHON) -m pybind11 --includes))
# Instrumented, pybind11 draws a false warning from GCC 12.
SANITIZER_FLAGS = -g1 -fsanitize=$* -Wno-maybe-uninitialized
EMULATOR_SOURCES := csrc/cuda/module.cpp tests/backends/cuda/emulator.cpp
$(CUDA_BUILD)/%/_cuda.so: $(EMULATOR_SOURCES) $(wildcard csrc/*.h csrc/kernels/*.h csrc/fit/*.h csrc/cuda/*.h tests/backends/cuda/*.h)
	mkdir -p $(@D)
	$(CXX) $(EMULATOR_FLAGS) $(if $(filter plain,$*),,$(SANITIZER_FLAGS)) -shared $(EMULATOR_SOURCES) -o $@
