#!/usr/bin/env bash
# Run the kernels' tests with other versions of llvmlite, since a user's numba decides which one they have.
#   scripts/check_llvmlite.sh [VERSION ...]    with the project's environment active
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

for version in ${@:-0.40 0.41 0.42 0.43 0.44 0.45 0.46 0.47 0.48 0.49}; do
  python -m pip install -q --only-binary :all: --target "$scratch/$version" "llvmlite==$version.*"
  echo -n "llvmlite $version: "
  PYTHONPATH=$scratch/$version TORCH_GEIC_CACHE=$scratch/cache python -m pytest -q -n 0 tests/kernels/test_{operations,cpu}.py \
    -k "(kernels-cpu and (3 or 7 or logarithm)) or threads or AVX2-unrolled or compiles_for_arm" | tail -n 1
  rm -rf "${scratch:?}/$version"
done
