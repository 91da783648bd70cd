import runpy
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(name, **options):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](**options)


def test_digits():
    assert min(run("digits").values()) > 0.95


def test_convolution():
    assert min(run("convolution").values()) > 0.95


def test_poisson():
    assert max(run("poisson", goal=0.01, patience=600).values()) <= 0.01


def test_transformer():
    assert run("transformer") > 0.95


def test_formula():
    assert str(run("formula")[0]) == "exp(y**2 + sin(pi*x))"
