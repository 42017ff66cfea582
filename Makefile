# Each target sets up what it needs in .venv.

PYTHON := $(CURDIR)/.venv/bin/python
TOOL := $(CURDIR)/.venv/bin/
export PYTHONPATH := $(CURDIR)
CPP_SOURCES = $(shell find benchmarks csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu')
# The workers already fill the cores. Tests of threads ask for more, which must not spin.
PYTEST := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(TOOL)pytest
PYTEST_IN_PARALLEL := $(PYTEST) -n auto --maxprocesses 8 --dist worksteal
missing = $(strip $(foreach tool,$1,$(if $(shell command -v $(tool)),,$(tool))))

.PHONY: demo test test-slow extension lint format docs sanitize clang-check package-check \
  gpu-budget benchmarks table

demo: extension
	$(PYTHON) examples/train_through_full_q.py

test: extension .venv/dev
	$(PYTEST_IN_PARALLEL) -m "not slow"

test-slow: extension .venv/dev
	$(PYTEST_IN_PARALLEL) -m slow

extension: .venv/build
	$(PYTHON) setup.py --quiet build_ext --inplace

lint: .venv/dev
	$(TOOL)ruff check
	$(TOOL)ruff format --check
	$(TOOL)mypy
	$(TOOL)clang-format --dry-run --Werror $(CPP_SOURCES)

format: .venv/dev
	$(TOOL)ruff check --fix-only
	$(TOOL)ruff format
	$(TOOL)clang-format -i $(CPP_SOURCES)

# The C++ side of the kernels' signatures, which a test compares with the Python side.
table: .venv/build
	header=$$($(PYTHON) csrc/write_table.py) && echo "$$header" > csrc/kernels/table.h

docs: .venv/dev
	$(TOOL)mkdocs build --strict

# The CPU kernels under AddressSanitizer and UBSan. Their runtime must be loaded before Python,
# which does not free everything at exit. The instruction sets differ in intrinsics, which the
# sanitizers do not see, so the widest stands for all.
SANITIZED := $(CURDIR)/build/sanitized
KERNEL_TESTS := tests/factorizations/test_values.py tests/factorizations/test_derivatives.py \
  tests/factorizations/test_reflectors.py tests/factorizations/test_pivoted.py \
  tests/properties/test_random_inputs.py tests/fit/linear/test_kernels.py \
  tests/factorizations/test_deficient_rank.py tests/solvers/kernels \
  tests/fit/programs/test_operations.py tests/fit/linear/test_losses.py tests/properties/test_repeats.py
# Paths without a kernel, and long runs of code that other tests reach.
NOTHING_NEW := portable or lapack or (lanes and is_torchs) or design_is_regular or match_the_scatter
WIDEST = $$($(PYTHON) -c 'import torch_fullqr as fq; print(fq.backend_info()["instruction_set"])')
# Checks that are calls compile far sooner. ASan reports what UBSan's null and object-size would.
SANITIZE_FLAGS := -Og -g1 -fsanitize=address,undefined -fno-sanitize=null,object-size \
  -fno-sanitize-recover=all --param=asan-instrumentation-with-call-threshold=0
sanitize: extension .venv/dev
	CXXFLAGS="$(SANITIZE_FLAGS)" FULLQR_BUILD_CUDA=0 FULLQR_INSTRUCTION_SETS=$(WIDEST) \
	  $(PYTHON) setup.py --quiet build --build-base $(SANITIZED) --build-lib $(SANITIZED)/lib
	LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=$(SANITIZED)/lib $(PYTEST_IN_PARALLEL) --capture=sys \
	  -k "not ($(NOTHING_NEW))" $(KERNEL_TESTS)

# The CPU kernels as clang builds them. The tests run in the build, so that the interpreters which
# they start find it too.
CLANG_BUILD := $(CURDIR)/build/clang
CLANG_TESTS := tests/backends/test_runtime.py tests/backends/test_threads.py \
  tests/factorizations/test_values.py tests/factorizations/test_pivoted.py \
  tests/factorizations/test_deficient_rank.py tests/solvers/kernels \
  tests/fit/linear/test_kernels.py tests/fit/programs/test_operations.py
ifeq ($(call missing,clang++),)
clang-check: extension .venv/dev
	CXX=clang++ CXXFLAGS=-Werror FULLQR_BUILD_CUDA=0 FULLQR_INSTRUCTION_SETS=$(WIDEST) \
	  $(PYTHON) setup.py --quiet build --build-base $(CLANG_BUILD) --build-lib $(CLANG_BUILD)/lib
	cd $(CLANG_BUILD)/lib && PYTHONPATH=$$PWD \
	  $(PYTEST) -q -k "not ($(NOTHING_NEW) or million)" $(addprefix $(CURDIR)/,$(CLANG_TESTS))
else
clang-check:
	@echo "$@ is skipped: it needs clang++."
endif

package-check: .venv/dev
	bash tests/install.sh

# Device operations and waits on a stand-in for a GPU. OPTIONS=--help says how to look closer.
gpu-budget: extension .venv/dev
	PYTHONPATH=$(CURDIR):$(CURDIR)/tests $(PYTHON) -m backends.cuda.budget $(OPTIONS)

benchmarks: extension .venv/benchmarks
	$(PYTHON) -m benchmarks $(OPTIONS)

$(PYTHON):
	python3 -m venv .venv

.venv/dev .venv/benchmarks: .venv/build
.venv/build .venv/dev .venv/benchmarks: .venv/%: requirements/%.txt | $(PYTHON)
	$(PYTHON) -m pip install --quiet --requirement $<
	touch $@

include tests/backends/aarch64/checks.mk tests/backends/cuda/checks.mk
cuda-compile cuda-resources cuda-host cuda-thread cuda-address gpu-test: extension .venv/dev
