#!/usr/bin/env bash
# Sets up if needed, then runs the linters and every test.
# With arguments it runs only the tests on this machine, and passes them to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bin=${MINIORBIT_VENV:-$PWD/.venv}/bin
export OPENBLAS_NUM_THREADS=1 # its threads spin, which slows whatever runs beside a test

# Only the emulator's tests get root. Without it they skip, except in CI.
as_root=()
if [ "$(id -u)" != 0 ] && sudo true; then
    as_root=(sudo PYTHONDONTWRITEBYTECODE=1 "CI=${CI:-}")
fi

# The VM takes longest, so it is built while this machine is set up.
vm=
if [ $# = 0 ] && { [ "$(id -u)" = 0 ] || [ ${#as_root[@]} -gt 0 ]; }; then
    scripts/setup.sh --vm
    vm_log=$(mktemp)
    "${as_root[@]}" scripts/vm_test.sh --short >"$vm_log" 2>&1 &
    vm=$!
    trap 'wait; rm -f "$vm_log"' EXIT
fi
scripts/setup.sh --dev
scripts/install_ryu.sh >/dev/null || echo "The tests that need Ryu 4.34 cannot run." >&2

if [ $# = 0 ]; then
    "$bin/ruff" check .
    "$bin/ruff" format --check .
    "$bin/lint-imports" --no-cache
    nice -n 19 "$bin/mypy" # the VM's test runs against a clock, so it goes first
fi
nice -n 19 "$bin/pytest" -m "not emulator" "$@" || [ $? = 5 ] # 5: the arguments chose none of these

# The emulator's tests measure delays, so they start when the VM has finished.
if [ -n "$vm" ]; then
    wait "$vm" && status=0 || status=$?
    cat "$vm_log"
    [ "$status" = 0 ] || exit "$status"
fi
emulator=("${as_root[@]}" "$bin/pytest" -m "emulator and not kernel" -p no:cacheprovider)
if [ $# -gt 0 ]; then
    "${emulator[@]}" "$@" || [ $? = 5 ]
    exit
fi
# These files measure no delay and mostly wait, so two groups of them run at a time.
one=(tests/ryu_apps/test_{apps,ports,ryu_itself,symptoms}.py)
other=(tests/topology/{sandbox/test_lifecycle,test_other_worlds,test_prompt,test_mininet_calls}.py
    tests/project/test_{examples,manual,released}.py tests/ryu_apps/test_loading.py)
"${emulator[@]}" -q "${one[@]}" &
"${emulator[@]}" -q "${other[@]}"
wait $!
"${emulator[@]}" "${one[@]/#/--ignore=}" "${other[@]/#/--ignore=}"
