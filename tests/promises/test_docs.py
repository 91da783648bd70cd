"""Each page's snippets run, one after another, in a folder that has the examples."""

import doctest
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

import kanops
from kanops import cli
from kanops.forecast.learning.recipe import Recipe

ROOT = Path(__file__).parents[2]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for path in ("", ".functional", ".interpret", ".models", ".forecast", ".estimators")
    for module in [import_module(f"kanops{path}")]
    for name in module.__all__
}
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
MODULES = {"kanops.functional", "kanops.interpret"}


@pytest.fixture
def one_epoch(monkeypatch):
    """Accuracy is tested elsewhere, and a whole fit takes half a minute."""
    check = Recipe.__post_init__

    def shorten(recipe):
        check(recipe)
        object.__setattr__(recipe, "epochs", min(recipe.epochs, 1))

    monkeypatch.setattr(Recipe, "__post_init__", shorten)


@pytest.fixture
def run_page(one_epoch, tmp_path, monkeypatch):
    """Runs a page's Python, and a tutorial's commands too. It returns the page's variables."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        for language, code in re.findall(r"```(python|sh)\n(.*?)```", PAGES[page], re.DOTALL):
            if language == "python":
                exec(code, names)
            elif "tutorials" in page:
                assert cli.main(shlex.split(code)[1:]) == 0
        return names

    return run


@pytest.mark.parametrize(
    "page",
    [p for p, text in PAGES.items() if "```python" in text and Path(p).parent.name == "docs"],
)
def test_snippets_of_the_guides(page, run_page):
    assert run_page(page).keys() > {"__builtins__"}


def test_the_readme(run_page):
    assert all(p.grad.any() for p in run_page("README.md")["model"].parameters())


def test_the_tutorial_on_layers(run_page):
    names = run_page("docs/tutorials/layer.md")
    temperature, dew_point, wind = kanops.interpret.importance(names["model"], names["x"]).inputs
    assert names["error"] < 0.007 and wind < min(temperature, dew_point) / 20


def test_the_tutorial_on_formulas(run_page):
    names = run_page("docs/tutorials/formula.md")
    assert str(names["found"][0]) == "distance**(3/2)" and names["found"].fits
    assert str(names["formulas"][0]) == "exp(b**2 + sin(pi*a))"


def test_the_tutorial_on_forecasts(run_page):
    names = run_page("docs/tutorials/forecast.md")
    assert len(names["table"]) == 48 and Path("report.html").exists()
    scores = names["forecaster"].backtest()
    assert scores["mae"][0] < scores["seasonal_naive_mae"][0]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", PAGES[page]):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: (\S+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert PUBLIC.keys() - listed <= MODULES


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - MODULES))
def test_docstring_examples(name, one_epoch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "kanops": kanops}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert examples.examples and not doctest.DocTestRunner().run(examples).failed
