"""The `--report` flag."""

from collections.abc import Iterable
from pathlib import Path

import click

from agent.errors import InputError


def _html_only(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
    # `--report a.csv b.csv`, with the report's name forgotten, must not cost the user a record.
    if path and path.suffix.lower() not in (".html", ".htm"):
        raise click.BadParameter(f"{path} does not end in .html. Give a name such as report.html.")
    return path


report_option = click.option(
    "--report",
    "report_path",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_html_only,
    metavar="FILE.html",
    help="Also write a report: one page that needs no other file.",
)


def protect_inputs(report_path: Path | None, inputs: Iterable[Path]) -> None:
    """Refuses a report that is one of the inputs, by any name."""
    try:
        same = [path for path in inputs if report_path and path.exists() and report_path.samefile(path)]
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{report_path}: cannot be written: {error.strerror}.") from error
    if same:
        raise InputError(f"The report would overwrite {same[0]}. Choose another --report.")
