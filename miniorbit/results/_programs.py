"""The results of a scenario's programs: their files, their table and their warnings."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from miniorbit.apps._policy_keys import files_in
from miniorbit.errors import _counted
from miniorbit.measurements import Measurements
from miniorbit.results.folder import write_table
from miniorbit.scenario import Scenario
from miniorbit.scenario._programs import ProgramResult
from miniorbit.scenario.load import complaint

COLUMNS = "program host command start_s end_s outcome exit_status stdout stderr"
LEFT_OUT, MOST_NAMED = "left out", 10
_PROBLEMS = {
    "failed": "ended with status {status}",
    "missing": "was not found, or could not be started (status {status})",
    "unfinished": "had not ended by {end_s:.1f} s, and was stopped",
    "too much output": "wrote over a gigabyte of output, and was stopped",
    "not started": "was not started, because the run ended first",
}


def keep_files(scenario: Scenario, values: dict[str, Any], files: dict[str, bytes]) -> None:
    """Add the programs' files to `files`, and make the scenario's `values` name those copies."""
    for number, program in enumerate(values["traffic"]["programs"]):
        for index, path in enumerate(map(Path, program["files"])):
            program["files"][index] = stored = f"inputs/programs/{number}/{path.name}"
            try:
                found = files_in(path)
            except ValueError as error:
                key = ("traffic", "programs", number, "files", index)
                raise complaint(scenario, key, str(error)) from None
            files |= {Path(stored, f.relative_to(path)).as_posix(): f.read_bytes() for f in found}


def _results(scenario: Scenario, measured: Measurements) -> Iterable[ProgramResult]:
    return measured._programs or [ProgramResult(LEFT_OUT)] * len(scenario.traffic.programs)


def write_programs(folder: Path, scenario: Scenario, measured: Measurements) -> None:
    """Write programs.csv, if the scenario has programs."""
    rows = []
    pairs = zip(scenario.traffic.programs, _results(scenario, measured), strict=True)
    for number, (program, (outcome, start_s, end_s, status)) in enumerate(pairs):
        outputs = [
            None if start_s is None else f"programs/{number}.{s}" for s in ("stdout", "stderr")
        ]
        rows.append((number, program.host, program.line, start_s, end_s, outcome, status, *outputs))
    if rows:
        write_table(folder / "programs.csv", COLUMNS.split(), rows)


def program_summary(scenario: Scenario, measured: Measurements) -> dict[str, Any]:
    """Return the summary's key `programs`, or nothing if the scenario has none."""
    if not (programs := scenario.traffic.programs):
        return {}
    problems = []
    for number, result in enumerate(_results(scenario, measured)):
        if words := _PROBLEMS.get(result.outcome):
            what = f"program {number} on {programs[number].host} ({programs[number].line:.60})"
            where = f"; see programs/{number}.stderr" * (result.start_s is not None)
            problems.append(
                f"{what} {words.format(status=result.exit_status, end_s=result.end_s)}{where}"
            )
    left_out = 0 if measured._programs else len(programs)
    figures = {"count": len(programs), "failed": len(problems), "left_out": left_out}
    return {"programs": figures | {"problems": problems}}


def program_caveats(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning for each program that did not end as it should."""
    programs = summary.get("programs") or {}
    if count := programs.get("left_out"):
        yield f"the figures lack the traffic of {_counted(count, 'program')}"
    problems = programs.get("problems", [])
    yield from problems[:MOST_NAMED]
    if more := problems[MOST_NAMED:]:
        yield f"{_counted(len(more), 'more program')} went wrong; see programs.csv"
