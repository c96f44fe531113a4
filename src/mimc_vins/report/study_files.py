"""A study's tables and plots."""

from statistics import fmean
from typing import Any

from mimc_vins.evaluation.metrics import SEGMENTS_M
from mimc_vins.report import page
from mimc_vins.report.markup import csv_text, markdown_table, markdown_text
from mimc_vins.studies.plan import Study
from mimc_vins.studies.tables import Results, figures, run_table, tables

UNITS = ("metres", "degrees")


def study_files(study: Study, results: Results) -> dict[str, str]:
    """Each file's name and content."""
    made = tables(study, results)
    state = f"{len(results)} of {len(study.trials)} runs are done."
    sections = [f"## {markdown_text(table.title)}\n\n{markdown_table(table.header, table.rows)}" for table in made]
    parts = [page.paragraph(state), page.heading("ATE of every run"), page.plot(_absolute(study, results))]
    parts += [page.heading("Mean RPE"), page.plot(_relative(study, results))]
    parts += [page.heading(table.title) + page.table(table.header, table.rows) for table in made]
    return {
        "tables.md": "\n\n".join([f"# {markdown_text(study.title)}", state, *sections]) + "\n",
        "tables.csv": csv_text(row for table in made for row in ([table.title, *table.header[1:]], *table.rows, [])),
        "runs.csv": csv_text(run_table(study, results)),
        "plots.html": page.page(study.title, parts),
    }


def _side_by_side() -> tuple[Any, list[str]]:
    from plotly.colors import qualitative
    from plotly.subplots import make_subplots

    figure = make_subplots(1, len(UNITS))
    for column, unit in enumerate(UNITS, 1):
        figure.update_yaxes(title=unit, rangemode="tozero", col=column)
    return figure, qualitative.D3


def _absolute(study: Study, results: Results) -> Any:
    figure, colours = _side_by_side()
    for column, unit in enumerate(UNITS, 1):
        for n, path in enumerate(study.paths):
            points = [(row, y) for row, _ in study.rows for y in figures(results, row, path, "ate", unit)]
            style = {"marker": {"color": colours[n % len(colours)], "size": 4}, "offsetgroup": n, "legendgroup": n}
            x, y = [page.label(row) for row, _ in points], [y for _, y in points]
            figure.add_box(x=x, y=y, name=page.label(path), showlegend=column == 1, row=1, col=column, **style)
    return figure.update_layout(boxmode="group").update_xaxes(type="category")


def _relative(study: Study, results: Results) -> Any:
    figure, colours = _side_by_side()
    for column, unit in enumerate(UNITS, 1):
        for n, (row, _) in enumerate(study.rows):
            errors = [figures(results, row, None, "rpe", str(length), unit) for length in SEGMENTS_M]
            style = {"marker": {"color": colours[n % len(colours)]}, "legendgroup": n, "showlegend": column == 1}
            y = [fmean(values) if values else None for values in errors]
            figure.add_scatter(x=SEGMENTS_M, y=y, name=page.label(row), row=1, col=column, **style)
    return figure.update_xaxes(title="segment, m")
