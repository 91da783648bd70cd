"""Inference: frozen layers and exported C, beside nn.Linear, the peers and ONNX Runtime."""

import ctypes
import shutil
import subprocess
from functools import partial

import pytest
import rivals
import torch
from timing import Contestant
from torch import nn

import kanops

pytestmark = pytest.mark.filterwarnings("ignore")

SAMPLE_ROWS = 2000
SHORT_CALLS = 50  # A call on one row is too short to time alone.

DRIVER = """
#include "net.h"
void run_rows(const float *x, float *y, int rows) {
    for (int r = 0; r < rows; ++r) net(x + r * NET_INPUTS, y + r * NET_OUTPUTS);
}
"""


@pytest.fixture
def device():
    return "cpu"


def infer(name, role, call, x):
    repeats = SHORT_CALLS if len(x) == 1 else 1

    def forward():
        for _ in range(repeats):
            call(x)

    return Contestant(name, role, len(x), forward, None, repeats=repeats)


def onnx_runtime(model, x):
    """Runs our ONNX export, made for just this shape, with all of the runtime's optimisations."""
    runtime = pytest.importorskip("onnxruntime")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # Others take turns too.
    program = torch.onnx.export(model.eval(), (x,), verbose=False)
    session = runtime.InferenceSession(program.model_proto.SerializeToString(), options)
    feed = {session.get_inputs()[0].name: x.numpy()}
    return infer("ONNX Runtime", "other", lambda x: session.run(None, feed), x)


def build_spline(width):
    """A fresh layer is nearly all SiLU. These splines matter, as a trained layer's do."""
    layer = kanops.KANLinear(width, width)
    nn.init.normal_(layer.spline_weight, std=0.1)
    return layer


@pytest.mark.parametrize("rows", [1, 32, 2048])
@pytest.mark.parametrize(("basis", "width"), [("Spline", 256), ("Spline", 768), ("Wavelet", 256)])
def test_frozen(race, basis, width, rows):
    torch.manual_seed(0)
    if basis == "Spline":
        layer, makers = build_spline(width), rivals.splines(rows, width, width, 5)
    else:
        layer = kanops.WaveletKANLinear(width, width)
        makers = rivals.from_rmok("Wav-KAN", "WaveKANLayer", width, width, with_bn=False)
    frozen = kanops.freeze(layer, torch.randn(SAMPLE_ROWS, width))
    x = torch.randn(rows, width)
    contestants = [
        infer("kanops.freeze", "ours", frozen, x),
        infer("kanops, not frozen", "other", layer, x),
        infer("nn.Linear", "other", nn.Linear(width, width), x),
        onnx_runtime(layer, x),
        *(infer(n, "peer", peer.eval(), x) for n, peer in rivals.eager_and_compiled(makers)),
    ]
    race(f"{basis}, {rows:,} × {width} → {width}", contestants, rounds=15)


@pytest.mark.parametrize("mode", ["no_grad", "with a graph"])
def test_small_call(race, mode):
    x = torch.randn(1, 16)
    contestants = [
        infer("kanops", "ours", kanops.KANLinear(16, 16), x),
        infer("nn.Linear", "other", nn.Linear(16, 16), x),
    ]
    if mode == "with a graph":
        for contestant in contestants:
            contestant.forward = torch.enable_grad()(contestant.forward)
    race(f"One row, 16 → 16, {mode}", contestants, rounds=31)


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_exported(race, tmp_path):
    torch.manual_seed(0)
    model, rows = kanops.KAN([3, 10, 1]), 2 * torch.rand(4096, 3) - 1
    kanops.export_c(model, tmp_path / "net.c")
    (tmp_path / "driver.c").write_text(DRIVER)
    command = ["cc", "-std=c99", "-O2", "-shared", "-fPIC", "net.c", "driver.c", "-lm"]
    subprocess.run([*command, "-o", "net.so"], cwd=tmp_path, check=True)
    y = torch.empty(len(rows), 1)
    addresses = (ctypes.c_void_p(t.data_ptr()) for t in (rows, y))
    run_rows = partial(ctypes.CDLL(tmp_path / "net.so").run_rows, *addresses, len(rows))
    run_rows()
    torch.testing.assert_close(y, model(rows))
    contestants = [
        Contestant("kanops.export_c", "ours", 1, run_rows, None, repeats=len(rows)),
        infer("kanops, in PyTorch", "other", model, rows[:1]),
        onnx_runtime(model, rows[:1]),
    ]
    race("One row, KAN([3, 10, 1])", contestants, rounds=15)
