#!/usr/bin/env bash
# Install the lower bound of everything that the product imports, and run the tests on that.
set -euo pipefail
cd "$(dirname "$0")/.."
home=.venv/oldest
"${PYTHON:-python3}" -m venv "$home"
"$home/bin/python" - >"$home/bounds.txt" <<'END'
import pathlib, tomllib
project = tomllib.loads(pathlib.Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("fits", "nifti", "heic", "raw", "sklearn", "cluster")]
for requirement in sum(extras, project["dependencies"]):
    print(requirement.partition(",")[0].replace(">=", "=="))
END
"$home/bin/python" -m pip install --quiet --disable-pip-version-check \
  --constraint "$home/bounds.txt" --editable ".[test]"
PATH="$PWD/$home/bin:$PATH" NUMBA_CACHE_DIR="$PWD/$home/compiled" \
  pytest -q -n auto --maxprocesses 4 --dist worksteal "$@"
