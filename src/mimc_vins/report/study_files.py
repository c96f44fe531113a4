"""A study's tables and plots."""

import math
from statistics import fmean

from mimc_vins.evaluation.metrics import SEGMENTS_M
from mimc_vins.report import page
from mimc_vins.report.figures import Figure, Trace, colour, line, numbers, paired
from mimc_vins.report.markup import csv_text, markdown_table, markdown_text
from mimc_vins.studies.plan import Study
from mimc_vins.studies.tables import Results, figures, run_table, tables
from mimc_vins.studies.verdicts import verdict_tables

UNITS = ("metres", "degrees")


def study_files(study: Study, results: Results) -> dict[str, str]:
    """Each file's name and content."""
    made = verdict_tables(study, results) + tables(study, results)
    state = f"{len(results)} of {len(study.trials)} runs are done."
    sections = [f"## {markdown_text(table.title)}\n\n{markdown_table(table.header, table.rows)}" for table in made]
    parts = [page.paragraph(state), page.heading("ATE of every run"), page.plot(_absolute(study, results))]
    parts += [page.heading("Mean RPE"), page.plot(_relative(study, results))]
    parts += [page.heading(table.title) + page.table(table.header, table.rows) for table in made]
    return {
        "tables.md": "\n\n".join([f"# {markdown_text(study.title)}", state, *sections]) + "\n",
        "tables.csv": csv_text(row for table in made for row in ([table.title, *table.header[1:]], *table.rows, [])),
        "runs.csv": csv_text(run_table(study, results)),
        "plots.html": b"".join(page.page(study.title, parts)).decode(),
    }


def _absolute(study: Study, results: Results) -> Figure:
    parts = []
    for unit in UNITS:
        boxes: list[Trace] = []
        for n, path in enumerate(study.paths):
            points = [(row, y) for row, _ in study.rows for y in figures(results, row, path, "ate", unit)]
            x, y = [page.label(row) for row, _ in points], numbers([y for _, y in points])
            style = {"type": "box", "marker": {"color": colour(n), "size": 4}, "offsetgroup": str(n)}
            boxes.append({"x": x, "y": y, "name": page.label(path)} | style)
        parts.append((unit, boxes))
    figure = paired(parts, "")
    for name in ("xaxis", "xaxis2"):
        figure.layout[name]["type"] = "category"
    return Figure(figure.traces, figure.layout | {"boxmode": "group"})


def _relative(study: Study, results: Results) -> Figure:
    def means(row: str, unit: str) -> list[float]:
        return [fmean(figures(results, row, None, "rpe", str(length), unit) or [math.nan]) for length in SEGMENTS_M]

    rows = list(enumerate(row for row, _ in study.rows))
    return paired(
        [(unit, [line(SEGMENTS_M, means(row, unit), page.label(row), colour(n)) for n, row in rows]) for unit in UNITS],
        "segment, m",
    )
