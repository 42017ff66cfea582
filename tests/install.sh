#!/usr/bin/env bash
# Installs the committed tree as a user would, with build isolation, and runs it outside the checkout.
# Arguments choose among "wheel" (the default, built from the sdist), "sdist" and "git".
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
# This checks what is packaged. `make test` has the optimized build, which takes far longer.
export CXXFLAGS="${CXXFLAGS:-} -O0" FULLQR_INSTRUCTION_SETS=baseline
cd "$work"

git clone --quiet "$root" clone
"$python" -m build --quiet --sdist --outdir dist clone
for source in "${@:-wheel}"; do
  case $source in
    wheel) "$python" -m pip wheel --quiet --no-deps --wheel-dir dist dist/*.tar.gz && from=(dist/*.whl) ;;
    sdist) from=(dist/*.tar.gz) ;;
    git) from=("git+file://$root") ;;
    *) echo "unknown source: $source" >&2 && exit 2 ;;
  esac
  "$python" -m pip install --quiet --no-deps --target "$source" "${from[@]}"
  test -f "$source/torch_fullqr/py.typed"
  PYTHONPATH=$work/$source "$python" -W "error:torch_fullqr's compiled" clone/examples/train_through_full_q.py
  echo "Installing from the $source works."
done
