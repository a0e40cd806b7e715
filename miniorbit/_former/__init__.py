"""What exists only to keep the names of earlier releases working. A newcomer can skip this folder.

`moves.py` lists where each old name now leads, and `hook.py` makes Python follow that table. The
other modules hold code that only an earlier release used. Nothing outside this folder imports it,
except that `miniorbit/__init__.py` installs the hook.
"""
