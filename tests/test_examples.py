import re
import runpy
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]


def run(name, **options):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](**options)


def test_digits():
    assert min(run("digits").values()) > 0.95


def test_poisson():
    assert max(run("poisson", goal=0.01, patience=600).values()) <= 0.01


def test_transformer():
    assert run("transformer") > 0.95


def test_formula_holds_outside_the_training_range():
    symbolic = run("formula")
    assert symbolic.report.functions == {"sin": 1, "x^2": 1, "exp": 1}
    x = 4 * torch.rand(200, 2, dtype=torch.float64) - 2
    torch.testing.assert_close(
        symbolic(x)[:, 0],
        (torch.sin(torch.pi * x[:, 0]) + x[:, 1] ** 2).exp(),
        rtol=1e-3,
        atol=1e-3,
    )


def test_the_readme_drops_a_layer_into_a_model():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert all(p.grad.any() for p in names["model"].parameters())
