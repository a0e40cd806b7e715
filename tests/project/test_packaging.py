"""What users install and start."""

import shutil
import subprocess
import sys

from support import ROOT, cannot_run

from miniorbit.apps import BUILT_IN


def test_policies_import_no_engine():
    script = "import sys, miniorbit.apps; print(*{name.partition('.')[0] for name in sys.modules})"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numpy" in imported
    assert not {"numba", "mininet", "os_ken"} & set(imported)


def test_the_released_name_idlb_is_still_the_reactive_class():
    from miniorbit.routing.idlb import Idlb, policy
    from miniorbit.routing.idlb.balancer import Balancer

    assert Idlb is policy.Idlb is BUILT_IN["idlb-reactive"]
    assert Balancer.__module__ == "miniorbit.routing.reactive.balancer"


def test_the_vagrantfile_is_valid(tmp_path):
    if not shutil.which("vagrant"):
        cannot_run("needs vagrant")
    shutil.copy(ROOT / "Vagrantfile", tmp_path)
    offline = {"VAGRANT_HOME": str(tmp_path / "home"), "VAGRANT_CHECKPOINT_DISABLE": "1"}
    words = [shutil.which("vagrant"), "validate", "--ignore-provider"]
    said = subprocess.check_output(
        words,
        cwd=tmp_path,
        env={"PATH": "/usr/bin:/bin", "HOME": str(tmp_path), **offline},
        text=True,
    )
    assert "validated successfully" in said
