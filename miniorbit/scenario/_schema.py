"""Makes a JSON schema of scenario files from the model, for editors."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from miniorbit.scenario.load import preset_names
from miniorbit.scenario.model import Scenario

Schema = dict[str, Any]
DESCRIPTIONS = Path(__file__).with_name("descriptions.toml")


class _ForToml(GenerateJsonSchema):
    """TOML has no null: a key that is not set is left out. Nor does a key need a title."""

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def scenario_schema() -> dict[str, Any]:
    """Return the JSON schema of scenario files: each key's type, limits, default and meaning.

    It checks keys one by one. Only `load_scenario` finds keys that contradict each other.
    """
    schema = Scenario.model_json_schema(schema_generator=_ForToml)
    tables: dict[str, Schema] = {"Scenario": schema, **schema["$defs"]}
    schema["properties"]["extends"] = {"type": "string", "examples": preset_names()}
    texts = tomllib.loads(DESCRIPTIONS.read_text(encoding="utf-8"))
    for name, table in tables.items():
        for key, entry in table.get("properties", {}).items():
            if text := texts.get(name, {}).get(key) or texts["shared"].get(key):
                entry["description"] = text
            if entry.get("default") is None or isinstance(entry["default"], dict):
                entry.pop("default", None)
    _allow_short_forms(schema["$defs"])
    heading = {"title": "miniorbit scenario", "description": "One experiment, as a TOML file."}
    return {"$schema": _ForToml.schema_dialect, **schema, **heading}


def _allow_short_forms(tables: dict[str, Schema]) -> None:
    """Add what the model's validators accept before they check the types."""
    tables["Site"] |= {"type": ["object", "string"], "required": ["name"]}  # a city's name
    del tables["Fade"]["required"]  # `place` may stand for the coordinates
    protocol = tables["Flow"]["properties"]["protocol"]
    protocol["enum"] += [name.upper() for name in protocol["enum"]]
    del tables["Motion"]["properties"]["start_time"]["format"]  # a date alone serves too
