"""What earlier releases stored still opens and gives what it gave. Never regenerate these files."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from harness import MODULES, counting, running_kernels, spying_on
from safetensors import safe_open
from safetensors.torch import load_file

import kanops
from kanops import backends
from kanops.forecast import Forecaster

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-1"
BUILDERS = MODULES | {
    "fastkan": lambda i, o: kanops.RBFKANLinear(i, o, layer_norm=True),
    "batch-norm": lambda i, o: kanops.WaveletKANLinear(i, o, batch_norm=True),
    "noisy-mixture": kanops.MixtureOfKAN,
    "refined-and-pruned": lambda i, o: kanops.KAN([i, 4, o]),
}
with safe_open(FOLDER / "layers.safetensors", "pt") as file:
    STORED = sorted({key.split("/")[0] for key in file.keys() if "/" in key})  # noqa: SIM118


@pytest.mark.parametrize("name", STORED)
def test_state_dicts(name):
    tensors = load_file(FOLDER / "layers.safetensors")
    state = {key.split("/")[1]: t for key, t in tensors.items() if key.startswith(f"{name}/")}
    expected, module = state.pop("output"), BUILDERS[name](3, 2).eval()
    module.load_state_dict(state, strict=True)
    torch.testing.assert_close(module(tensors["input"]), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "path", sorted(FOLDER.parent.glob("*/model-*")), ids=lambda path: path.stem
)
def test_saved_forecasters(path):
    table = pd.read_csv(path.with_name("forecasts.csv"), parse_dates=["ds"], index_col="model")
    expected, forecaster = table.loc[path.stem].reset_index(drop=True), Forecaster.load(path)
    pd.testing.assert_frame_equal(forecaster.predict(), expected, check_dtype=False, rtol=1e-4)
    assert forecaster.backtest()["unique_id"].tolist() == ["a", "b"]


def test_pickles():
    stored = pickle.loads(gzip.decompress((FOLDER / "modules.pickle.gz").read_bytes()))
    for module, x, expected in stored["modules"]:
        torch.testing.assert_close(module(x), expected, rtol=1e-4, atol=1e-4)
        module.load_state_dict(module.state_dict())
        module.train()(x).sum().backward()
    np.testing.assert_allclose(stored["forecaster"].predict().iloc[:, 2:], stored["forecast"], 1e-4)


@pytest.fixture(scope="module")
def objects():
    """What release 0.2 pickled, each beside what it gave then."""
    path = FOLDER.with_name("format-2") / "objects.pickle.gz"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")
        return pickle.loads(gzip.decompress(path.read_bytes()))


def test_pickled_modules_keep_their_function_and_still_train(objects):
    for name, (module, x, expected) in objects["modules"].items():
        for restored in (module, pickle.loads(pickle.dumps(module))):
            restored.load_state_dict(module.state_dict())
            torch.testing.assert_close(restored(x), expected, rtol=1e-4, atol=1e-4, msg=name)
        restored.train()(x).square().sum().backward()
        assert any(p.grad is not None and p.grad.any() for p in restored.parameters()), name


def test_pickles_of_layers_that_keep_their_hosts_class():
    path = FOLDER.with_name("format-3") / "modules.pickle.gz"
    for name, (module, x, expected) in pickle.loads(gzip.decompress(path.read_bytes())).items():
        with running_kernels():
            torch.testing.assert_close(module(x), expected, rtol=1e-4, atol=1e-4, msg=name)


def test_a_frozen_model_and_its_state_dict():
    path = FOLDER.with_name("format-4") / "frozen.pickle.gz"
    stored = pickle.loads(gzip.decompress(path.read_bytes()))
    assert stored["module"].freeze_report.error < 1e-2
    mixture = kanops.MixtureOfKAN(3, 3, ["spline", "wavelet"], top_k=1)
    fresh = torch.nn.Sequential(mixture, kanops.KANLinear(3, 2)).eval()
    fresh.load_state_dict(stored["state_dict"])
    for module in (stored["module"], fresh):
        with spying_on("look_up") as look_up:
            torch.testing.assert_close(module(stored["x"]), stored["y"], rtol=1e-4, atol=1e-4)
        assert look_up.call_count == 3


def test_a_pickled_symbolic_model_still_gives_its_formula(objects):
    module, x, expected = objects["modules"]["symbolic"]
    found = kanops.interpret.formula(module)
    values = sympy.lambdify(found.symbols, found[0])(*x.double().T.numpy())
    np.testing.assert_allclose(values, expected[:, 0], rtol=1e-3)


def test_pickled_estimators(objects):
    regressor, x, expected = objects["estimators"]["regressor"]
    np.testing.assert_allclose(regressor.predict(x), expected, rtol=1e-9)
    classifier, x, expected = objects["estimators"]["classifier"]
    assert classifier.predict(x).tolist() == expected.tolist()
    np.testing.assert_allclose(classifier.predict_proba(x), objects["probabilities"], atol=1e-9)


def test_a_pickled_forecaster_with_covariates_and_holidays(objects):
    forecaster, expected = objects["forecaster"]
    np.testing.assert_allclose(forecaster.predict().iloc[:, 2:], expected, rtol=1e-4)


def test_pickled_results(objects):
    for name, (result, text) in objects["results"].items():
        assert str(result) == text, name
    assert objects["series"].summary() == objects["series summary"]


def test_an_exported_program_runs_on_the_kernels():
    stored = load_file(FOLDER / "exported.safetensors")
    program, x = torch.export.load(FOLDER / "exported.pt2").module(), stored["x"].requires_grad_()
    with counting(backends.load("cpu")) as (forward, backward):
        y = program(x)
        (dx,) = torch.autograd.grad(y.sum(), x)
    assert forward.called and backward.called
    torch.testing.assert_close((y, dx), (stored["y"], stored["dx"]), rtol=1e-4, atol=1e-4)


def test_rational_polynomial_and_recognised_layers():
    path = FOLDER.with_name("format-4") / "families.pickle.gz"
    for module, x, expected in pickle.loads(gzip.decompress(path.read_bytes())):
        with running_kernels():
            torch.testing.assert_close(module(x), expected, rtol=1e-4, atol=1e-4)
