#!/usr/bin/env bash
# Installs the committed code from a wheel and from a git URL, each into a clean venv outside the
# checkout, and there runs an affine game, the quickstart, and the self-test on one device and two.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

for source in wheel git; do
    "${PYTHON:-python3}" -m venv "$source"
    if [ "$source" = wheel ]; then
        git clone -q "$checkout" clone
        wheel/bin/pip wheel -q --no-deps --wheel-dir dist ./clone
        rm -rf clone
        wheel/bin/pip install -q --no-compile dist/*.whl
    else
        git/bin/pip install -q --no-compile "git+file://$checkout"
    fi
    test -f "$source"/lib/python*/site-packages/mfg_tf/py.typed
    "$source/bin/python" -m mfg_tf.train --config=accurate/dense_12 --print_config >/dev/null
    "$source/bin/mfg-tf" --version
    "$source/bin/mfg-tf" train --config=interbank --workdir="affine-$source" | grep '^converged'
    "$source/bin/python" -m mfg_tf.train --config=quickstart --workdir="run-$source" | grep '^converged'
done
wheel/bin/python -m mfg_tf.selftest
git/bin/python -m mfg_tf.selftest --devices=cpu:2
