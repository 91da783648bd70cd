"""Fills the page's template. Jinja escapes all text, and the data, for their place in it."""

from importlib.resources import files
from pathlib import Path

import jinja2
from plotly.offline import get_plotlyjs

from kanops.forecast.files import atomically
from kanops.forecast.pipeline.forecaster import Forecaster
from kanops.forecast.report.content import PRUNING_THRESHOLD, gather


def _asset(name: str) -> str:
    return files("kanops.forecast.report").joinpath(name).read_text(encoding="utf-8")


def write_report(forecaster: Forecaster, path: Path) -> None:
    environment = jinja2.Environment(autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.from_string(_asset("report.html")).render(
        report=gather(forecaster),
        threshold=PRUNING_THRESHOLD,
        style=_asset("report.css"),
        scripts=[get_plotlyjs(), _asset("report.js")],
    )
    with atomically(path) as partial:
        partial.write_text(page, encoding="utf-8")
