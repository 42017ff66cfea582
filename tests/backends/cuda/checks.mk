# Checks of the CUDA back end; see docs/cuda.md. Run from the root of the repository.

PYTHON ?= python
CUDA_BUILD := build/cuda

.PHONY: cuda-check cuda-compile cuda-host cuda-thread cuda-address cuda-resources gpu-test
cuda-check: cuda-compile cuda-host cuda-thread cuda-address

# Compiles every dtype for sm_80 and float32 for sm_90 with warnings as errors, checks the spills
# that ptxas reports, and tests the module as far as it runs without a GPU.
cuda-compile:
	$(PYTHON) -m tests.backends.cuda.compile
	$(PYTHON) -m pytest -q tests/backends/cuda/test_build.py

# Writes the calculated occupancy and memory transactions into the manual.
cuda-resources: cuda-compile $(CUDA_BUILD)/sectors/_cuda.so
	$(PYTHON) -m tests.backends.cuda.compile --manual docs/cuda.md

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
	  tests/backends/cuda/test_kernels.py tests/backends/cuda/test_fits.py \
	  -k "not (gpu or float64 or complex64)"

# The whole suite, on a machine with a GPU.
gpu-test:
	FULLQR_BUILD_CUDA=1 $(PYTHON) setup.py build_ext --inplace
	$(PYTHON) -m pytest --device cuda

# The module with the host in place of a GPU: plain, or with the sanitizer that names its folder.
# It fuses multiply-adds, as nvcc does, where the processor has them: on AMD's too, for which GCC
# would leave sums unfused.
EMULATOR_FLAGS = -std=c++17 -O1 -march=native -ffp-contract=fast -fexpensive-optimizations \
  --param=avoid-fma-max-bits=0 -fPIC -fvisibility=hidden -pthread -Wall -Wextra -Werror \
  -DFULLQR_TARGET=cuda -Icsrc $(patsubst -I%,-isystem %,$(shell $(PYTHON) -m pybind11 --includes))
SANITIZER_FLAGS = $(if $(filter plain,$*),,-g1 -fsanitize=$*)
EMULATOR_HEADERS := $(wildcard csrc/*.h csrc/kernels/*.h csrc/fit/*.h csrc/cuda/*.h)
# Several test processes may build at once, and none must see a part of a file.
INTO_TARGET = -o $@.$$$$ && mv $@.$$$$ $@

$(CUDA_BUILD)/module.o: csrc/cuda/module.cpp $(EMULATOR_HEADERS)
	mkdir -p $(@D)
	$(CXX) $(EMULATOR_FLAGS) -c $< $(INTO_TARGET)

.PRECIOUS: $(CUDA_BUILD)/%/emulator.o
$(CUDA_BUILD)/%/emulator.o: tests/backends/cuda/emulator.cpp $(EMULATOR_HEADERS) $(wildcard tests/backends/cuda/*.h)
	mkdir -p $(@D)
	$(CXX) $(EMULATOR_FLAGS) $(SANITIZER_FLAGS) -c $< $(INTO_TARGET)

# The emulator comes first, so that the linker keeps its instrumented copies of inline functions.
$(CUDA_BUILD)/%/_cuda.so: $(CUDA_BUILD)/%/emulator.o $(CUDA_BUILD)/module.o
	$(CXX) -pthread $(SANITIZER_FLAGS) -shared $^ $(INTO_TARGET)

$(CUDA_BUILD)/sectors/_cuda.so: $(CUDA_BUILD)/thread/emulator.o $(CUDA_BUILD)/module.o tests/backends/cuda/stub/sectors.cpp
	mkdir -p $(@D)
	$(CXX) $(EMULATOR_FLAGS) -shared $^ $(INTO_TARGET)

include tests/backends/cuda/report.mk
