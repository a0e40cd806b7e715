#!/usr/bin/env bash
# Installs Ryu 4.34 in an environment of its own. miniorbit then uses it for apps that need it.
#   scripts/install_ryu.sh [DIR]    (default: beside miniorbit's environment, with -ryu added)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv=${MINIORBIT_VENV:-$root/.venv}
ryu=${1:-$venv-ryu}
"$root/scripts/setup.sh"
stamp=$(cksum <"$0")
if ! grep -qsxF "$stamp" "$ryu/.installed"; then
    rm -f "$ryu"/lib/*/site-packages/miniorbit.pth
    [ -x "$ryu/bin/pip" ] || "$venv/bin/python" -m venv "$ryu"
    # Ryu's set-up breaks with later versions of setuptools, and Python 3.12 with earlier ones.
    "$ryu/bin/pip" install --quiet 'setuptools>=67,<68' 'wheel<0.46' 'pbr<7'
    "$ryu/bin/pip" install --quiet --no-build-isolation ryu==4.34
    packages='import sysconfig; print(sysconfig.get_path("purelib"))'
    own=$("$ryu/bin/python" -c "$packages")
    # Ryu imports a name that eventlet has dropped. It needs the name only for WebSockets.
    sed -i 's/from eventlet.wsgi import ALREADY_HANDLED/ALREADY_HANDLED = []/' "$own/ryu/app/wsgi.py"
    # It borrows miniorbit and its dependencies; its own packages come first.
    echo "import site; site.addsitedir('$("$venv/bin/python" -c "$packages")')" >"$own/miniorbit.pth"
    "$ryu/bin/ryu-manager" --version >/dev/null 2>&1 || "$ryu/bin/ryu-manager" --version
    echo "$stamp" >"$ryu/.installed"
fi
echo "Ryu 4.34 is in $ryu. To run any app under it: miniorbit emulate demo --ryu $ryu"
