#!/usr/bin/env bash
# Run the tests on the lowest version of each direct dependency. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONDONTWRITEBYTECODE  # the tests start many processes
python3 -m venv "$scratch/venv"
source "$scratch/venv/bin/activate"
python -m pip install --quiet uv
uv pip install --quiet --resolution lowest-direct -e ".[test]"
uv pip list --quiet | grep -iE '^(numpy|pandas|scipy|numba|sktime|scikit-learn|statsmodels) '
NUMBA_CACHE_DIR="$scratch/numba" python -m pytest -n 2 "$@"
