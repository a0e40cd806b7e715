"""Apps load as they do under ryu-manager, on either runtime."""

import re

import pytest
from bench import CASES, OPTIONS, emulate_case, small, summary_in

import miniorbit
from miniorbit.topology.control import inspection

pytestmark = pytest.mark.emulator
BRIEFLY = ("--duration=0.5", "--set=traffic.pings=[]")


def test_the_topology_api_finds_every_switch_and_link(tmp_path, runtime_flags):
    ended = emulate_case(
        tmp_path, "--app=count_links.py", "--observe-links", *BRIEFLY, *runtime_flags
    )
    assert re.findall("switches .*", ended.log)[-1] == "switches 18 links 60"
    assert "--observe-links" not in ended.said


@pytest.mark.slow
def test_an_app_may_switch_discovery_on_by_itself(tmp_path, runtime_flags):
    ended = emulate_case(tmp_path, "--app=links_observed.py", *BRIEFLY, *runtime_flags)
    assert re.findall(r"links (\d+),", ended.log)[-1] == "60"
    assert "--observe-links" not in ended.said


@pytest.mark.slow
def test_the_topology_service_loads_once_and_its_user_gets_hints(tmp_path):
    clusters = "--set=clusters.planes=1"
    ended = emulate_case(tmp_path, "--app=switches_context.py", clusters, *BRIEFLY)
    assert len(re.findall("entered", ended.log)) == 18
    assert "only with --observe-links" in ended.stderr
    assert "runs in 3 controllers" in ended.stderr


def test_an_app_that_needs_ryu_is_told_the_one_command(tmp_path, monkeypatch):
    monkeypatch.setattr(inspection, "INSTALLED_RYU", tmp_path)
    with pytest.raises(miniorbit.InputError, match=r"needs ryu\.app.*: scripts/install_ryu\.sh$"):
        miniorbit.emulate(small(), CASES / "needs_ryu_app.py", out=tmp_path / "run")


@pytest.mark.slow
def test_an_app_has_ryus_options_threads_and_tolerance(tmp_path, runtime_flags):
    (tmp_path / "flags.py").write_text(
        "from ryu import cfg\ncfg.CONF.register_cli_opt(cfg.IntOpt('k-paths'))"
    )
    (tmp_path / "app.conf").write_text("[DEFAULT]\nweight = delay\n")
    (tmp_path / "beside.py").write_text(
        "from ryu import cfg\n"
        "from ryu.base import app_manager\n"
        "from ryu.controller import ofp_event\n"
        "from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls\n"
        "from ryu.lib import hub\n"
    )
    (tmp_path / "habits.py").write_text("""from beside import *
cfg.CONF.register_opt(cfg.StrOpt("weight"))
print("imported")
class Habits(app_manager.RyuApp):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        hub.spawn(self.later)
        sum(range(3_000_000))  # long enough for a system thread to get in first
        self.ready = True
    def later(self):
        hub.Event().wait(timeout=0.05)
        print("said", __name__, self.ready, cfg.CONF.weight, cfg.CONF.k_paths)
        self.logger.debug("in detail")
    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def on_switch(self, event):
        raise KeyError("not yet")
""")
    ended = emulate_case(
        tmp_path,
        *(f"--app={tmp_path}/habits.py", f"--config-file={tmp_path}/app.conf", "--verbose"),
        *(f"--ryu-option=--user-flags={tmp_path}/flags.py", "--ryu-option=--k-paths=4"),
        *("--keep-going", *BRIEFLY, *runtime_flags),
    )
    assert ended.returncode == 0, ended.stderr
    assert "said habits True delay 4" in ended.log
    assert "Habits: in detail" in ended.log
    assert "the app raised 18 exceptions" in ended.stderr
    if not runtime_flags:
        (tmp_path / "app.conf").unlink()
        again = miniorbit.repeat(tmp_path / "run", out=tmp_path / "again")
        assert again.summary["app_options"] == summary_in(tmp_path / "run")["app_options"]
        assert "True delay 4" in (again.folder / "logs/controller0.log").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ryu_options": ["--no-such-thing"]}, "unrecognized arguments: --no-such-thing"),
        ({"ryu_options": ["--ofp-tcp-listen-port=6633"]}, "ofp_tcp_listen_port cannot be set"),
        ({"wsapi_port": 9000}, "no app has a REST interface"),
        ({"config_file": "nowhere.conf"}, "nowhere.conf: no such file"),
        ({"controller": "127.0.0.1:1", "observe_links": True}, "not for --controller"),
    ],
)
def test_an_option_that_cannot_take_effect_is_refused(tmp_path, options, message):
    with pytest.raises(miniorbit.InputError, match=message):
        miniorbit.emulate(small(), CASES / "watch_ports.py", out=tmp_path, **options, **OPTIONS)
