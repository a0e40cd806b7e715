"""Finds and loads the app that `--app` names: a built-in policy, a user's policy or a Ryu app."""

from miniorbit.apps.app import BUILT_IN, MODULE, RYU_MODULES, App, AppName, app_traceback
from miniorbit.apps.importing import classes_in, import_file, imported_modules

__all__ = [
    "BUILT_IN",
    "MODULE",
    "RYU_MODULES",
    "App",
    "AppName",
    "app_traceback",
    "classes_in",
    "import_file",
    "imported_modules",
]
