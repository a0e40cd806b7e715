"""Lists a baseline's runs beside those of the apps whose parameters a sweep varies."""

from collections.abc import Sequence

from miniorbit.apps import BUILT_IN, App
from miniorbit.apps._policy_keys import is_for_others
from miniorbit.results._sweep_tables import Row, varied_keys
from miniorbit.sweeps._means import setting_of


def beside_the_others(rows: Sequence[Row], apps: Sequence[App]) -> list[Row]:
    """Give a baseline's rows the values of the parameters that it does not have.

    When a sweep is extended, such a row may have no value. It is then repeated for each value
    that was run at the same setting of the other keys, and stays as it is only if there is none.
    """
    by_name = {app.name: app for app in apps}

    def lacks(name: str, key: str) -> bool:
        if name in by_name:
            return is_for_others(key, by_name[name])
        return name in BUILT_IN and key.startswith("policy.")

    keys = varied_keys(rows[0])
    settings = [
        dict(zip(keys, values, strict=True)) for values in dict.fromkeys(map(setting_of, rows))
    ]
    listed: dict[object, Row] = {}
    for row in rows:
        choices = []
        if empty := [key for key in keys if row[key] is None and lacks(row["app"], key)]:
            own = dict(zip(keys, setting_of(row), strict=True))
            choices = [
                {key: other[key] for key in empty}
                for other in settings
                if all(other[k] is not None if k in empty else other[k] == own[k] for k in keys)
            ]
        for filled in [row | values for values in choices] or [row]:
            listed.setdefault((filled["app"], setting_of(filled), filled["seed"]), filled)
    return list(listed.values())
