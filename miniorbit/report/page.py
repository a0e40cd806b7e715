"""Assembles the report's HTML page from its text, tables, map and charts."""

import html
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from string import Template

from miniorbit.errors import InputError
from miniorbit.files.pings import Pings, read_pings
from miniorbit.report import words
from miniorbit.report._pair_charts import left_out
from miniorbit.report.atlas import atlas
from miniorbit.report.charts import charts
from miniorbit.report.study import Study
from miniorbit.results import folder as folders
from miniorbit.results.comparison import side_by_side
from miniorbit.results.reading import Run, find_runs

HERE = Path(__file__).parent
SIGNATURE = b'<meta name="generator" content="miniorbit">'
SCRIPTS = ("projection", "map", "replay", "plotly", "charts")
FIRST_FIGURES = (
    "UDP lost",
    "TCP",
    "Ping",
    "Packets dropped",
    "Least possible",
    "Latency, mean",
    "Sessions",
    "Longest",
    "  flows that never",
    "Fidelity",
)


def write_report(
    runs: Sequence[Run | str | Path], out: str | Path, *, measured: str | Path | None = None
) -> Path:
    """Write one HTML page that shows runs side by side, and works offline.

    Args:
        runs: `Run` objects or folders. A folder may hold a run, a comparison or a sweep.
        out: The HTML file to write. An existing file is overwritten only if it is a report.
        measured: A file of measured pings, to lay over the first chart of round trips.

    Returns:
        The path of the file.
    """
    found = [r for run in runs for r in ([run] if isinstance(run, Run) else find_runs(Path(run)))]
    pings = None if measured is None else read_pings(Path(measured))
    try:
        study = Study(list({run.folder.resolve(): run for run in found}.values()))
        return write_page(Path(out), lambda: _page(study, pings))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        names = ", ".join(str(run.folder) for run in found[:5])
        raise InputError(f"{names}: a table or summary is damaged: {error!r}") from None


def write_page(file: Path, make_page: Callable[[], str]) -> Path:
    """Write an HTML page, unless that would overwrite a file that is not one of our pages."""
    try:
        if file.exists():
            with file.open("rb") as earlier:
                if SIGNATURE not in earlier.read(300):
                    raise InputError(f"{file}: exists and is not a report; choose another --out")
        page = make_page()
        with folders.atomically(file) as written:
            written.write(page)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}") from None
    folders.hand_back(file)
    return file


def fixed_scripts() -> dict[str, str]:
    """Return the text of each script in a report, in order. They are the same in every report."""
    from plotly.offline import get_plotlyjs

    return {name: get_plotlyjs() if name == "plotly" else _read(f"{name}.js") for name in SCRIPTS}


def map_parts() -> dict[str, str]:
    """Return the HTML of the map's controls and of its legend, which the live view has too."""
    return {name: _read(f"{name}.html") for name in ("map_controls", "map_legend")}


def _read(name: str) -> str:
    return (HERE / name).read_text(encoding="utf-8")


def _embedded(data: object) -> str:
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _page(study: Study, measured: Pings | None) -> str:
    for run in study.shown.values():
        for table in ("latency", "link_loads") if run.summary["complete"] else ():
            run.tables[table]  # raises if it is missing; only a run that was killed has no tables
    comparison = [["", *study.shown], *side_by_side([run.summary for run in study.shown.values()])]
    return Template(_read("page.html")).substitute(
        title=html.escape(", ".join(study.apps)),
        setting=html.escape(words.setting(study)),
        findings=html.escape(" ".join(words.findings(study))),
        warnings="".join(f"<li>{html.escape(note)}</li>" for note in words.warnings(study)),
        comparison=_table(comparison, "comparison", FIRST_FIGURES),
        sweep=_sweep(study) if study.is_sweep else "",
        left_out=html.escape(left_out(study._with_tables)),
        style=_read("page.css"),
        atlas=_embedded(atlas(study.shown)),
        charts=_embedded([chart._asdict() for chart in charts(study, measured)]),
        scripts="\n".join(f"<script>{text}</script>" for text in fixed_scripts().values()),
        **map_parts(),
    )


def _sweep(study: Study) -> str:
    """Return the part that leads a sweep's page: its means, and the place for their charts."""
    has_seeds = any(len(group.runs) > 1 for group in study.groups)
    biased = " A search tries most values with only some seeds, whose mean is biased."
    return Template(_read("sweep.html")).substitute(
        method="Means over the seeds, ± their 95% confidence intervals."
        + biased * bool(study._found)
        if has_seeds
        else "Each row is a single run, so there are no confidence intervals.",
        means=_table(words.sweep_table(study), "sweep"),
        shown=html.escape(words._shown_runs(study)),
    )


def _table(rows: list[list[str]], name: str, first: tuple[str, ...] = ("",)) -> str:
    """Rows whose labels start with none of `first` are hidden until the reader asks for them."""
    lines = []
    for number, row in enumerate(rows):
        tag, is_detail = "td" if number else "th", number and not row[0].startswith(first)
        cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        lines.append(f"<tr{' class=detail' if is_detail else ''}>{cells}</tr>")
    return f"<table id={name}>{''.join(lines)}</table>"
