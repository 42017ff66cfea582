#!/usr/bin/env bash
# Installs the committed tree as a user would, with build isolation, and runs it outside the checkout.
# Arguments choose among "wheel" (built from the sdist), "sdist", "git" and "no-compiler" (the sdist
# without one). The default is the first and the last.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
# This checks what is packaged. `make test` has the optimized build, which takes far longer.
export CXXFLAGS="${CXXFLAGS:-} -O0" FULLQR_INSTRUCTION_SETS=baseline
cd "$work"

without_compiler() {
  # pip must not keep this wheel for an install that has a compiler.
  CXX=false PIP_CACHE_DIR=$work/cache "$python" -m pip install --quiet --no-deps --target bare dist/*.tar.gz
  PYTHONPATH=$work/bare "$python" -W always clone/examples/train_through_full_q.py 2> warnings ||
    { cat warnings >&2 && exit 1; }
  test "$(grep -c "compiled kernels did not load" warnings)" = 1
  echo "Installing without a compiler works."
}

git clone --quiet "$root" clone
"$python" -m build --quiet --sdist --outdir dist clone
(($#)) || set -- wheel no-compiler
for source; do
  case $source in
    wheel) "$python" -m pip wheel --quiet --no-deps --wheel-dir dist dist/*.tar.gz && from=(dist/*.whl) ;;
    sdist) from=(dist/*.tar.gz) ;;
    no-compiler) without_compiler; continue ;;
    git) from=("git+file://$root") ;;
    *) echo "unknown source: $source" >&2 && exit 2 ;;
  esac
  "$python" -m pip install --quiet --no-deps --target "$source" "${from[@]}"
  test -f "$source/torch_fullqr/py.typed"
  PYTHONPATH=$work/$source "$python" -W "error:torch_fullqr's compiled" clone/examples/train_through_full_q.py
  echo "Installing from the $source works."
done
