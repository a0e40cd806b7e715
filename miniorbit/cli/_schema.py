"""The command `schema`."""

import json

import miniorbit


def schema() -> None:
    """Print the JSON schema of scenario files, with which an editor can check them."""
    print(json.dumps(miniorbit.scenario_schema(), indent=2))
