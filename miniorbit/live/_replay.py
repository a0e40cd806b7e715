"""Does again what a user did to an earlier run, each action at the time that actions.csv gives."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from miniorbit.errors import InputError, caution
from miniorbit.live.actions import _READER, FASTEST_PACE
from miniorbit.probe import Probe
from miniorbit.results.actions import _read_actions, count_changes
from miniorbit.results.reading import Run


class Replay:
    """Stands in for the user of an earlier run. It implements `Watcher`."""

    def __init__(self, earlier: Run) -> None:
        self._file, engine = earlier.folder / "actions.csv", earlier.summary["engine"]
        self._lasted_s, self._has_stopped = earlier.summary["duration_s"], False
        self.changes = [row for row in _read_actions(earlier) if count_changes([row], engine)]
        """The actions that can change the results."""

    def attach(self, probe: Probe) -> None:
        if probe.pace is None:  # at the prompt, an emulation may have outlasted its scenario
            probe.ends_s = max(probe.ends_s, self._lasted_s)
        else:
            probe.pace = FASTEST_PACE
        for row in self.changes:
            probe._call_at(row["time_s"], partial(self._do, probe, row))

    def serve(self, wait_s: float) -> None:
        time.sleep(wait_s)

    def detach(self) -> None:
        self._has_stopped = True

    def _do(self, probe: Probe, row: Mapping[str, Any]) -> None:
        if self._has_stopped:
            return
        keys = {key: value for key, value in row.items() if key != "time_s" and value is not None}
        try:
            if keys["action"] == "shape" or _is_host_cut(keys):
                probe._change_link(keys)
            else:
                _READER.validate_python(keys).apply(probe)
        except (InputError, ValueError, LookupError) as error:
            cause = " ".join(str(error).split())
            what = f"the {row['action']} at {row['time_s']:g} s"
            caution(f"{self._file}: {what} is not repeated: {cause}")


def _is_host_cut(keys: Mapping[str, Any]) -> bool:
    return keys["action"] in ("cut", "restore") and "source" in keys
