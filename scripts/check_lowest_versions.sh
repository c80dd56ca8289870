#!/usr/bin/env bash
# Install the package beside the lowest PyTorch, torchaudio, NumPy and SciPy that it allows, and run the tests there.
#   scripts/check_lowest_versions.sh [PYTEST ARGUMENT ...]    with Python 3.11 or 3.12; it takes about 8 GB of disk
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python3 -m venv "$scratch/venv"
export PATH=$scratch/venv/bin:$PATH TORCH_GEIC_CACHE=$scratch/cache

lowest() {
  for name in "$@"; do
    echo "$(grep -oE "\"$name>=[0-9.]+" pyproject.toml | sed 's/^"//; s/>=/==/').*"
  done
}
installed() { pip list --format=freeze | grep -E '^(torch|torchaudio|numpy|scipy)=='; }

mapfile -t present < <(lowest torch torchaudio numpy scipy)
pip install -q "${present[@]}"
before=$(installed)
pip install -q -e ".[numpy1]"
if [[ $(installed) != "$before" ]]; then
  echo "Installing the package changed" $before "to" $(installed) >&2
  exit 1
fi

mapfile -t others < <(lowest pyarrow onnx onnxruntime onnxscript)
pip install -q "${present[@]}" "${others[@]}" -e ".[numpy1,test]"
echo "Testing with" $(installed)
pytest "$@"
