#!/usr/bin/env bash
# Installs a wheel of the committed code into the oldest stack, checks that this replaces no
# package but setuptools, and runs the quickstart, TensorBoard and the source distribution's quick
# tests against it.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv venv
venv/bin/pip install -q -r "$checkout/constraints/oldest.txt" build
# The newest setuptools, which a new environment gets, is one that this TensorBoard cannot use.
venv/bin/pip install -q --upgrade setuptools
git clone -q "$checkout" clone
venv/bin/python -m build --outdir dist clone >/dev/null
venv/bin/pip freeze --exclude setuptools >before
venv/bin/pip install -q dist/*.whl
if venv/bin/pip freeze | grep -vxFf - before; then
    echo "installing the wheel replaced those packages" >&2
    exit 1
fi
echo "the wheel replaced none of $(wc -l <before) packages"
venv/bin/mfg-tf train --config=quickstart --workdir=run >printed 2>said
grep '^converged' printed
# TensorFlow 2.19's native code has its own start-up messages, which we do not hide.
native='^([IWE]0000 |[0-9-]{10} [0-9:.]+: [WE] |WARNING: All log messages before absl::)'
if grep . said | grep -vE "$native"; then
    echo "the quickstart wrote that to standard error" >&2
    exit 1
fi
PATH="$scratch/venv/bin:$PATH" venv/bin/python clone/scripts/tensorboard_check.py <printed

venv/bin/pip install -q -c before "$(echo dist/*.whl)[test]"
mkdir source
tar -xzf dist/*.tar.gz -C source --strip-components=1
cd source
rm -r mfg_tf
../venv/bin/python -m pytest -q -n 2 --dist worksteal -m "not slow" tests
