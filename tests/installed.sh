#!/usr/bin/env bash
# Build the wheel, install it in a new environment, and use it far from the checkout.
# An argument, such as git+file://$PWD, is installed in place of the wheel.
# facerec runs without the face models, and then with them if FACEREC_MODELS is set.
set -euo pipefail
work=$(mktemp -d)
models=${FACEREC_MODELS:-}
trap 'rm -rf "$work"' EXIT
uv=$PWD/.venv/bin/uv
"$uv" venv --quiet --python "${PYTHON:-python3}" "$work/venv"
export PATH="$work/venv/bin:$PATH" VIRTUAL_ENV="$work/venv"
export NUMBA_OPT=1  # this checks what is packaged, and less optimised code compiles sooner
unset PYTHONPATH FACEREC_MODEL
export FACEREC_MODELS="$work/no-models"
[ $# -gt 0 ] || "$uv" build --quiet --wheel --out-dir "$work"
"$uv" pip install --quiet "${1:-$(echo "$work"/sparsight-*.whl)}"

cd "$work"
python - <<'PYTHON'
from importlib.resources import files
from pathlib import Path

import numpy as np
from skimage import data

from imaging import Picture, write_image

for package in ("solvers", "imaging", "denoise", "facerec"):
    assert (files(package) / "py.typed").is_file(), package
for name, image in {"astronaut": data.astronaut()[70:180, 180:270], "cat": data.chelsea()[70:290, 150:330]}.items():
    Path("people", name).mkdir(parents=True)
    write_image(f"people/{name}/1.png", Picture(image))
noisy = np.random.default_rng(0).normal(data.astronaut()[:128, 160:288], 15)
write_image("noisy.jpg", Picture(noisy.clip(0, 255).astype(np.uint8)))
PYTHON
denoise people/astronaut/1.png -o probe.png --sigma 10 --add-noise --method dct
denoise noisy.jpg --fast | grep "Noise: σ"
facerec train people
facerec identify probe.png --annotate . --report page.html | grep "probe.png: astronaut"
grep -q astronaut page.html
if [ -n "$models" ]; then
  export FACEREC_MODELS="$models"
  rm -r people/cat
  facerec train people --features learned | grep "learned features"
  facerec identify probe.png | grep "probe.png: astronaut"
  facerec library scan people/astronaut probe.png | grep "1 group to name"
fi
python - <<'PYTHON'
import subprocess
from urllib.request import ProxyHandler, build_opener

from facerec import Library

Library("library.db").close()
line = ["facerec", "library", "review", "--no-browser", "--quiet"]
with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
    try:
        home, token = server.stdout.readline().strip().split("?")
        for path, words in {"": b"<nav", "static/main.js": b"import", "api/overview": b"groups"}.items():
            assert words in build_opener(ProxyHandler({})).open(f"{home}{path}?{token}").read(), path
    finally:
        server.kill()
PYTHON
