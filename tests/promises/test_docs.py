"""Each page's Python snippets run, one after another, in a folder that has the examples."""

import doctest
import re
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

import kanops
from kanops.forecast.learning.recipe import Recipe

ROOT = Path(__file__).parents[2]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for path in ("", ".functional", ".interpret", ".models", ".forecast", ".estimators")
    for module in [import_module(f"kanops{path}")]
    for name in module.__all__
}
SNIPPETS = {
    page.name: found
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if (found := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.fixture
def one_epoch(monkeypatch):
    """Accuracy is tested elsewhere, and a whole fit takes half a minute."""
    check = Recipe.__post_init__

    def shorten(recipe):
        check(recipe)
        object.__setattr__(recipe, "epochs", min(recipe.epochs, 1))

    monkeypatch.setattr(Recipe, "__post_init__", shorten)


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets(page, one_epoch, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in SNIPPETS[page]:
        exec(snippet, names)
    if page == "README.md":
        assert all(p.grad.any() for p in names["model"].parameters())
        assert str(names["found"][0]) == "m*v**2/2" and len(names["table"]) == 48


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: (\S+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert PUBLIC.keys() - listed <= {"kanops.functional", "kanops.interpret"}


@pytest.mark.parametrize(
    "name", [n for n, found in PUBLIC.items() if ">>>" in (found.__doc__ or "")]
)
def test_docstring_examples(name, one_epoch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "kanops": kanops}
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert not doctest.DocTestRunner().run(examples).failed
