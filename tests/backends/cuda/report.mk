# The checks and benchmarks on a GPU, as one report; see docs/cuda.md. It runs in the caller's own
# environment, whose torch suits their driver, and not in .venv.

GPU_PYTHON ?= python3

.PHONY: gpu-report
gpu-report:
	$(GPU_PYTHON) tests/backends/cuda/report.py $(OPTIONS)
