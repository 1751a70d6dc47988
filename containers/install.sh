#!/bin/sh
# Installs locked dependencies into the active environment. Usage: install.sh {cuda|cpu} LOCK
set -eu
case $1 in
cuda) uv pip install --quiet --compile-bytecode --no-deps --requirement "$2" ;;
cpu) grep -Ev '^(nvidia-|cuda-|triton)' "$2" | uv pip install --quiet --compile-bytecode --no-deps --torch-backend cpu --requirement - ;;
*) echo "error: torch's build must be cuda or cpu, not $1" >&2 && exit 2 ;;
esac
