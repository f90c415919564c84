#!/bin/sh
# Installs this bundle, with no network, into a folder of its own under PREFIX. Only then does PREFIX/current move.
set -eu
umask 022
prefix=$(realpath -m "${1:-/opt/plantwatch}")
python=${PYTHON:-python3}
bundle=$(cd "$(dirname "$0")" && pwd)
refuse() { echo "$1" >&2; exit 2; }

(cd "$bundle" && sha256sum --check --quiet SHA256SUMS) || refuse "The bundle is damaged. Copy it again."
platform=$("$python" -c 'import sys, platform; print(sys.implementation.cache_tag, platform.machine())')
[ "$platform" = "$(cat "$bundle/PLATFORM")" ] ||
    refuse "The bundle is for $(cat "$bundle/PLATFORM"), and this is $platform. Set PYTHON, or make another bundle."

version=$(basename "$bundle"/wheels/plantwatch-*.whl | cut -d- -f2)
release=releases/$version-$(sha256sum <"$bundle/SHA256SUMS" | cut -c1-8)
if [ ! -e "$prefix/$release/complete" ]; then
    "$python" -m venv --clear "$prefix/$release"
    pip() { "$prefix/$release/bin/python" -m pip --quiet --disable-pip-version-check --no-cache-dir "$@"; }
    if [ "$(cat "$bundle/SIZE")" = small ]; then
        pip install --no-index --no-deps --no-compile "$bundle"/wheels/*.whl
        # Bytecode is kept only for what the agent imports, and the libraries' own tests not at all.
        find "$prefix/$release/lib" -type d \( -name __pycache__ -o -name tests \) -prune -exec rm -r {} +
        PYTHONDONTWRITEBYTECODE='' "$prefix/$release/bin/python" -P -c 'import agent.cli.run, drivers.opcua.client'
    else
        pip install --no-index --no-deps "$bundle"/wheels/*.whl
    fi
    "$prefix/$release/bin/plantwatch" run --help >/dev/null
    touch "$prefix/$release/complete"
fi
if [ -L "$prefix/current" ] && [ "$(readlink "$prefix/current")" != "$release" ]; then
    ln -sfn "$(readlink "$prefix/current")" "$prefix/previous"
fi
ln -sfn "$release" "$prefix/next"
mv -T "$prefix/next" "$prefix/current"
echo "Installed $prefix/$release as $prefix/current."
