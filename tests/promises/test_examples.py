import re
import runpy
from pathlib import Path

import transformers

ROOT = Path(__file__).parents[2]


def run(name, **options):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](**options)


def test_digits():
    assert min(run("digits").values()) > 0.95


def test_convolution():
    assert min(run("convolution").values()) > 0.95


def test_deploy():
    assert min(run("deploy").values()) > 0.95


def test_poisson():
    assert max(run("poisson", goal=0.01, patience=600).values()) <= 0.01


def test_transformer():
    assert run("transformer") > 0.95


def test_formula():
    assert str(run("formula")[0]) == "exp(y**2 + sin(pi*x))"


def test_huggingface(tmp_path):
    """A tiny model stands in for the pretrained one, so nothing is downloaded."""
    words = re.findall("[a-z]+", (ROOT / "examples/huggingface.py").read_text())
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *sorted(set(words))]
    vocabulary = {token: number for number, token in enumerate(tokens)}
    transformers.BertTokenizer(vocab=vocabulary).save_pretrained(tmp_path)
    sizes = {"hidden_size": 8, "num_attention_heads": 2, "intermediate_size": 8}
    config = transformers.BertConfig(vocab_size=len(tokens), num_hidden_layers=3, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path)
    _, difference = run("huggingface", source=tmp_path, steps=3)
    assert difference < 1e-6
