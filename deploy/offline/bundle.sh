#!/bin/sh
# Fills a new folder with all that install.sh needs. By default it suits this machine's processor and Python version.
set -eu
python=${PYTHON:-python3}
checkout=$(cd "$(dirname "$0")/../.." && pwd)
refuse() { echo "$1" >&2; exit 2; }
usage="Usage: bundle.sh [--size=full|small] [--processor=x86_64|aarch64] [--python=3.N] NEW_FOLDER"

here=$("$python" -c 'import sys, platform; print("%d.%d" % sys.version_info[:2], platform.machine())')
size=full version=${here% *} processor=${here#* } bundle=
for argument; do
    case $argument in
        --size=full | --size=small) size=${argument#*=} ;;
        --processor=x86_64 | --processor=aarch64) processor=${argument#*=} ;;
        --python=3.[1-9][0-9]) version=${argument#*=} ;;
        -*) refuse "$usage" ;;
        *) [ -z "$bundle" ] || refuse "$usage"; bundle=$argument ;;
    esac
done
[ -n "$bundle" ] || refuse "$usage"
[ ! -e "$bundle" ] || refuse "$bundle exists. Name a new folder."

set --
if [ "$version $processor" != "$here" ]; then
    set -- "--python-version=$version" "--platform=manylinux2014_$processor"
    for glibc in $(seq 17 31); do # 2.31 is that of Debian 11 and Ubuntu 20.04
        set -- "$@" "--platform=manylinux_2_${glibc}_$processor"
    done
fi
pip() { "$python" -m pip --quiet --disable-pip-version-check "$@"; }
pip wheel --no-deps -w "$bundle/wheels" "$checkout"
(cd "$checkout" && "$python" -B -m deploy.offline.requirements "$size") >"$bundle/requirements.txt"
pip download --only-binary=:all: "$@" -c "$checkout/constraints.txt" -r "$bundle/requirements.txt" -d "$bundle/wheels"
rm "$bundle/requirements.txt"

cp "$checkout/deploy/offline/install.sh" "$checkout"/deploy/systemd/* "$bundle"
cd "$bundle"
echo "cpython-3${version#3.} $processor" >PLATFORM
echo "$size" >SIZE
sha256sum PLATFORM SIZE install.sh plantwatch.service serial.conf wheels/* >SHA256SUMS
