#!/usr/bin/env bash
# Run the tests of the C loops with GCC and Clang, for each kind of x86-64 vector register.
# Code that this processor cannot run is only built.
set -euo pipefail
cd "$(dirname "$0")/.."

tests=(tests/condensation/test_implicit.py tests/forms/test_wide_kernels.py tests/coarse/test_coarse_space.py
    tests/submeshes/test_labels.py)
build='from mpi4py import MPI
from mh2m_dolfinx.support.native.bindings import WITH_LANES
from mh2m_dolfinx.support.native.build import built_library, built_source
source = """#include "wide_math.h"
wide f(wide x) { return VECTOR_1(sin, x) + VECTOR_2(pow, x, x); }"""
with built_library([""], []), built_library(WITH_LANES, ["-DLANES=1"]):
    with built_source("a kernel", source, lambda: source, []):
        print("built")'

for compiler in gcc clang; do
    # The third has the eight lanes of AVX-512, in pairs of AVX2 registers.
    for target in sse2:-march=x86-64 avx2:-march=x86-64-v3 "avx2:-march=x86-64-v3 -DWIDTH=8" \
        avx512f:-march=x86-64-v4; do
        export CC="$compiler ${target#*:}"
        echo "== $CC"
        if grep -qw "${target%%:*}" /proc/cpuinfo; then
            bash scripts/run.sh --extra test python3 -m pytest -q --numprocesses 2 "${tests[@]}" |
                tail -n 1
        else
            bash scripts/run.sh python3 -c "$build"
        fi
    done
done
