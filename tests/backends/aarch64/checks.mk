# The CPU kernels, cross-compiled with setup.py's flags and run under qemu.

AARCH64_BUILD := build/aarch64
AARCH64_CXX := aarch64-linux-gnu-g++
AARCH64_COMPILER = $(shell CXX=$(AARCH64_CXX) $(PYTHON) -c 'import setup; print(*setup.compiler())')
AARCH64_COMPILE = $(AARCH64_COMPILER) -Werror -Icsrc -DFULLQR_TARGET=baseline \
  -DFULLQR_WITH_baseline -DFULLQR_DTYPE=$* -MMD -MP -c $< -o $@
AARCH64_OBJECTS := $(patsubst %,$(AARCH64_BUILD)/%.o,runner runtime linear_float32 linear_float64 \
  linear_complex64 linear_complex128 fit_float32 fit_float64)

.PHONY: aarch64-check
ifeq ($(call missing,$(AARCH64_CXX) qemu-aarch64),)
aarch64-check: $(AARCH64_BUILD)/runner extension .venv/dev
	FULLQR_AARCH64="qemu-aarch64 $<" OMP_NUM_THREADS=1 $(TOOL)pytest -q tests/backends/aarch64
else
aarch64-check:
	@echo "$@ is skipped: it needs $(AARCH64_CXX) and qemu-aarch64."
endif

$(AARCH64_BUILD)/runner: $(AARCH64_OBJECTS)
	$(AARCH64_CXX) -static -pthread $^ -o $@
$(AARCH64_OBJECTS): | $(AARCH64_BUILD) .venv/build
$(AARCH64_BUILD):
	mkdir -p $@
$(AARCH64_BUILD)/runner.o: tests/backends/aarch64/runner.cpp
	$(AARCH64_COMPILE)
$(AARCH64_BUILD)/runtime.o: csrc/cpu/runtime.cpp
	$(AARCH64_COMPILE)
$(filter $(AARCH64_BUILD)/linear_%,$(AARCH64_OBJECTS)): $(AARCH64_BUILD)/linear_%.o: csrc/cpu/instantiate.cpp
	$(AARCH64_COMPILE)
$(filter $(AARCH64_BUILD)/fit_%,$(AARCH64_OBJECTS)): $(AARCH64_BUILD)/fit_%.o: csrc/cpu/instantiate_fit.cpp
	$(AARCH64_COMPILE)

-include $(AARCH64_OBJECTS:.o=.d)
