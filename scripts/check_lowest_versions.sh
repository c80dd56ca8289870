#!/usr/bin/env bash
# Run the tests on the lowest versions that pyproject.toml allows of the libraries that a lab already has.
#   scripts/check_lowest_versions.sh [PYTEST ARGUMENT ...]    with Python 3.11 or 3.12; it takes about 8 GB of disk
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

lowest=()
for name in torch torchaudio numpy scipy pyarrow onnx onnxruntime onnxscript; do
  lowest+=("$(grep -oE "\"$name>=[0-9.]+" pyproject.toml | sed 's/^"//; s/>=/==/').*")
done
# That PyTorch is built for CUDA 12, and does not bring the bindings with which the CUDA kernels are compiled.
if [[ $(uname -sm) == "Linux x86_64" ]]; then
  lowest+=("cuda-bindings==12.*")
fi
echo "Testing with ${lowest[*]}"
python3 -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install -q "${lowest[@]}" -e ".[test]"
PATH=$scratch/venv/bin:$PATH TORCH_GEIC_CACHE=$scratch/cache pytest "$@"
