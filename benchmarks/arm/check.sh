#!/usr/bin/env bash
# Check on an x86-64 Linux machine that the governor decides alike on 64-bit ARM, which QEMU emulates.
#
#     benchmarks/arm/check.sh FOLDER [--envs ID ...] [--steps N]
#
# It needs Debian's qemu-user, micromamba, and a `python` on the PATH that has rg_gym's dependencies. FOLDER keeps the
# ARM environment, the compiled kernels and the results. The first run takes minutes, since the compiler is emulated too.
# An env that takes over five minutes prints "Timeout" with a traceback, to show where it is, and goes on.
# QEMU emulates ARM's instructions, but neither its speed nor its weaker ordering of memory between threads.
set -euo pipefail

folder=$(realpath -m "${1:?Give a folder for the ARM environment.}")
shift
here=$(dirname "$(realpath "$0")")
checkout=$(realpath "$here/../..")
for program in qemu-aarch64 micromamba python; do
    command -v "$program" >/dev/null || { echo "$program is not on the PATH. Install it first." >&2; exit 2; }
done

version=$(python -c 'import sys; print("%d.%d" % sys.version_info[:2])')
if [ ! -x "$folder/env/bin/python$version" ]; then
    # The sysroot holds the C library, in the version that the wheels below need.
    CONDA_OVERRIDE_GLIBC=2.28 micromamba create --yes --quiet --prefix "$folder/env" --platform linux-aarch64 \
        --override-channels --channel conda-forge "python=$version" sysroot_linux-aarch64=2.28
fi

# Both sides get the same versions of the libraries, so that only the processor differs.
pins=$(python "$here/decisions.py" requirements)
if [ "$pins" != "$(cat "$folder/requirements.txt" 2>/dev/null)" ]; then
    python -m pip install --quiet --upgrade --target "$folder/packages" --only-binary :all: \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64 \
        --requirement <(echo "$pins")
    echo "$pins" >"$folder/requirements.txt"
fi

PYTHONPATH="$checkout" RG_GYM_CACHE_DIR="$folder/kernels-x86-64" \
    python "$here/decisions.py" record "$folder/x86-64.npz" "$@"

# QEMU's default processor has pointer authentication and SVE, which are slow to emulate.
PYTHONPATH="$checkout:$folder/packages" RG_GYM_CACHE_DIR="$folder/kernels-aarch64" \
    qemu-aarch64 -cpu neoverse-n1 -L "$folder/env/aarch64-conda-linux-gnu/sysroot" \
    "$folder/env/bin/python$version" "$here/decisions.py" record "$folder/aarch64.npz" "$@"

python "$here/decisions.py" compare "$folder/x86-64.npz" "$folder/aarch64.npz"
