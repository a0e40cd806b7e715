# Functions that the Vagrant test and the container test share.

step() { echo "== $* (at $SECONDS s)"; }
fail() { echo "FAILED: $*" >&2 && exit 1; }

# wait_for_live_view OUTPUT PID: waits until the page whose address a run has printed shows a path.
# It fails if the process ends first.
wait_for_live_view() {
    local url
    until url=$(grep -so 'http://127.0.0.1:8642/[A-Za-z0-9_-]*/' "$1") &&
        [[ $(curl -s --noproxy '*' --max-time 30 "${url}state") == *'"stops":['[0-9]* ]]; do
        kill -0 "$2" 2>/dev/null || return
        sleep 5
    done
}

# check_runs BACKEND FOLDER=APP...: each folder in runs/ holds a whole run that carried traffic.
check_runs() {
    python3 - "$@" <<'CHECK'
import json, sys

for run, app in (word.split("=") for word in sys.argv[2:]):
    summary = json.load(open(f"runs/{run}/summary.json"))
    assert (summary["app"], summary["backend"], summary["complete"]) == (app, sys.argv[1], True), run
    assert summary["packets_delivered"] > 100, run
CHECK
}
