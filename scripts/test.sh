#!/usr/bin/env bash
# Sets up if needed, then runs the linters and the tests that this machine runs directly.
#   --slow   also the tests marked slow, such as those that repeat others under Ryu 4.34
#   --all    those, and the short test of the kernel back end in a virtual machine
# Any other arguments go to pytest, and choose among the tests, slow ones too.
set -euo pipefail
cd "$(dirname "$0")/.."
bin=${MINIORBIT_VENV:-$PWD/.venv}/bin
export OPENBLAS_NUM_THREADS=1 # its threads spin, which slows whatever runs beside a test
with_vm= chosen= vm_log=
trap 'wait; rm -f "$vm_log"' EXIT
case ${1:-} in
--all) with_vm=yes && shift ;;
--slow) shift ;;
"") chosen=" and not slow" ;;
esac

# Only the emulator's tests get root. Without it they skip, except in CI.
as_root=()
if [ "$(id -u)" != 0 ] && sudo true; then
    as_root=(sudo PYTHONDONTWRITEBYTECODE=1 "CI=${CI:-}")
fi

# The VM takes longest, so it is built while this machine is set up.
vm=
if [ -n "$with_vm" ]; then
    scripts/setup.sh --vm
    vm_log=$(mktemp)
    "${as_root[@]}" scripts/vm_test.sh --short >"$vm_log" 2>&1 &
    vm=$!
fi
scripts/setup.sh --dev
[ -n "$chosen" ] || scripts/install_ryu.sh >/dev/null ||
    echo "The tests that need Ryu 4.34 cannot run." >&2
"$bin/python" -m compileall -q miniorbit topology ryu_apps # the tests under root save no bytecode

if [ $# = 0 ]; then
    # The groups below would otherwise each compile the simulator, all at the same time.
    scratch=$(mktemp -d)
    "$bin/miniorbit" simulate demo --duration 1 --out "$scratch/run" >/dev/null
    rm -r "$scratch"
    "$bin/ruff" check .
    "$bin/ruff" format --check .
    "$bin/lint-imports" --no-cache
    nice -n 19 "$bin/mypy" # the VM's test runs against a clock, so it goes first
fi
without_root=("$bin/pytest" -m "not emulator$chosen")
emulator=("${as_root[@]}" "$bin/pytest" -m "emulator and not kernel$chosen" -p no:cacheprovider)
if [ $# -gt 0 ]; then
    "${without_root[@]}" "$@" || [ $? = 5 ] # 5: the arguments chose none of these
    "${emulator[@]}" "$@" || [ $? = 5 ]
    exit
fi

running=() status=0
start() {
    { "$@" || [ $? = 5 ]; } &
    running+=($!)
}
finish() { # Waits for all that were started. After a failure the other tests still run.
    local job
    for job in "${running[@]}"; do wait "$job" || status=$?; done
    running=()
}

# These tests only compute, so they take whatever time the others leave idle.
computing=(tests/{bound,combined,files,ground,learning,plugins,policies,results,routing,scenario}
    tests/{simulator,space,world})
when_idle=(nice -n 19)
! command -v chrt >/dev/null || when_idle=(chrt --idle 0)
"${when_idle[@]}" "${without_root[@]}" -q "${computing[@]}" &
computing_job=$!

# The other tests without root wait for browsers and servers, so they must not be starved.
start nice -n 10 "${without_root[@]}" "${computing[@]/#/--ignore=}"
if [ -n "$vm" ]; then # The emulator's tests start when the VM has finished.
    wait "$vm" || status=$?
    cat "$vm_log"
fi

# The emulator's tests mostly wait, so groups of them run at once. These groups measure no delay.
first=(tests/ryu_apps/test_{apps,ports,symptoms,stock_apps}.py)
second=(tests/ryu_apps/test_{ryu_itself,loading,idlb_plain}.py tests/project/test_{manual,released}.py
    tests/topology/routers/test_routers_*.py)
third=(tests/topology/{sandbox/test_lifecycle,test_other_worlds,test_prompt,test_mininet_calls}.py
    tests/project/test_examples.py tests/live)
fourth=(tests/topology/test_{clock,choices}.py tests/sweeps tests/combined)
start "${emulator[@]}" -q "${first[@]}"
start "${emulator[@]}" -q "${second[@]}"
start "${emulator[@]}" -q "${third[@]}"
start "${emulator[@]}" -q "${fourth[@]}"
finish

# The rest measure delays, so only two run at once. The last overloads the machine on purpose.
timed=(tests/topology/{engine,switches} tests/topology/test_{agreement,link_changes,relaying}.py)
alone=(tests/topology/test_capacity.py)
elsewhere=("${first[@]}" "${second[@]}" "${third[@]}" "${fourth[@]}" "${timed[@]}" "${alone[@]}")
running+=("$computing_job")
start "${emulator[@]}" -q "${timed[@]}"
start "${emulator[@]}" -q "${elsewhere[@]/#/--ignore=}"
finish
start "${emulator[@]}" -q "${alone[@]}"
finish
exit "$status"
