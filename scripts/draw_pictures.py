"""Draws the pictures of the tutorials, the README and docs/choosing.md into docs/images.

It runs the tutorials as they are written. It needs the `test` extra, and Chromium on PATH. The
charts of measurements come from benchmarks/update_docs.py.
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import kanops

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
_SAVED_BY_TUTORIALS = ("humidity.png", "edges.png", "out/forecast.png")
_REPORT_WINDOW = {"width": 1100, "height": 1000}


def run_tutorial(page: Path) -> None:
    names: dict[str, Any] = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        else:
            subprocess.run(shlex.split(code), check=True)


def photograph_report(report: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        page.set_viewport_size(_REPORT_WINDOW)  # type: ignore[arg-type]
        page.goto(report.resolve().as_uri())
        page.wait_for_selector("#lags svg")
        page.screenshot(path=IMAGES / "report.png")


def _draw_fit(axes: Axes, title: str, grid_size: int, reach: float, moves_grid: bool) -> None:
    """Fits one edge to 60 noisy samples of a wave over -reach to reach."""
    torch.manual_seed(0)
    x = reach * (2 * torch.rand(60, 1) - 1)
    y = torch.sin(7 * x / reach) + 0.15 * torch.randn(60, 1)
    layer = kanops.KANLinear(1, 1, grid_size=grid_size)
    if moves_grid:
        layer.update_grid(x)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.03)
    for _ in range(1500):
        optimizer.zero_grad()
        (layer(x) - y).square().mean().backward()
        optimizer.step()
    line = torch.linspace(-reach, reach, 500).unsqueeze(1)
    order = layer.spline_order
    axes.axvspan(*layer.grid[0, [order, -order - 1]].tolist(), color="#eef2f6")
    axes.scatter(x, y, s=8, color="#59636e")
    axes.plot(line, layer(line).detach(), color="#1f6feb")
    axes.set(title=title, ylim=(-1.7, 1.7), yticks=[])


def draw_grids() -> None:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    top, bottom = (
        row.subplots(1, count) for row, count in zip(figure.subfigures(2), (3, 2), strict=True)
    )
    for axes, (size, verdict) in zip(
        top, {2: "too coarse", 8: "right", 60: "too fine"}.items(), strict=True
    ):
        _draw_fit(axes, f"grid_size={size}: {verdict}", size, reach=1, moves_grid=False)
    _draw_fit(bottom[0], "Inputs leave the grid (shaded)", 8, reach=5, moves_grid=False)
    _draw_fit(bottom[1], "The same after update_grid(x)", 8, reach=5, moves_grid=True)
    figure.savefig(IMAGES / "grids.png", dpi=100)


def main() -> None:
    draw_grids()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        for page in sorted((ROOT / "docs" / "tutorials").glob("*.md")):
            run_tutorial(page)
        for name in _SAVED_BY_TUTORIALS:
            shutil.copy(name, IMAGES)
        photograph_report(Path("report.html"))


if __name__ == "__main__":
    main()
