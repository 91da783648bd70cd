import copy
import ctypes
import math
import re
import shutil
import subprocess

import pytest
import torch
from harness import LAYERS, make, scramble
from support import foreign_layers
from support.subjects import SUBJECTS
from torch import nn

import kanops
from kanops.conversion.readers import TwiceSquashedCheby

COMPILERS = [name for name in ("gcc", "clang") if shutil.which(name)]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]

needs_compiler = pytest.mark.skipif(not COMPILERS, reason="it needs gcc or clang")


def run_in_c(model, x, folder):
    """Every compiler must accept the code, and the first one's build runs."""
    source = folder / "net.c"
    kanops.export_c(model, source)
    first, *others = COMPILERS
    for compiler in others:
        subprocess.run([compiler, *STRICT, "-fsyntax-only", source], check=True)
    options = ["-O2", "-shared", "-fPIC", "-lm", "-o", folder / "net.so"]
    subprocess.run([first, *STRICT, source, *options], check=True)
    sizes = dict(re.findall(r"#define NET_(\w+) (\d+)", (folder / "net.h").read_text()))
    rows = x.float().flatten(1).contiguous()
    assert rows.shape[1] == int(sizes["INPUTS"])
    y = torch.full((len(x), int(sizes["OUTPUTS"])), math.nan)
    net = ctypes.CDLL(folder / "net.so").net
    for row, result in zip(rows, y, strict=True):
        net(ctypes.c_void_p(row.data_ptr()), ctypes.c_void_p(result.data_ptr()))
    return y


@torch.no_grad()
def assert_matches(model, x, folder):
    """C may round as badly as the float32 reference does, and a few times that by chance."""
    x = x.clone()
    x[len(x) // 2 :] *= 4  # These leave every grid.
    x[0].view(-1)[0] = math.nan
    actual = run_in_c(model, x, folder)
    model = copy.deepcopy(model).eval()
    with kanops.backend("reference"):
        single = model.float()(x.float()).flatten(1)
        expected = model.double()(x.double()).flatten(1)
    assert torch.equal(actual.isnan(), expected.isnan())
    rounding = (single - expected)[1:].abs().max() + torch.finfo().eps * expected[1:].abs().max()
    assert (actual - expected)[1:].abs().max() <= 8 * rounding


@needs_compiler
@pytest.mark.parametrize("name", [n for n in SUBJECTS if not re.search("conv|mixture", n)])
def test_every_layer_in_every_state(name, tmp_path):
    assert_matches(*SUBJECTS[name].prepare(), tmp_path)


@needs_compiler
def test_every_basis_with_groups(tmp_path):
    class Bounded(nn.Sequential):
        pass

    blocks = [Bounded(make(name, 3, 3, groups=2), nn.Softsign()) for name in LAYERS]
    others = [nn.Linear(3, 4), nn.LayerNorm(4), nn.Softmax(-1)]
    for number, parts in enumerate([blocks[:6], blocks[6:13], blocks[13:] + others]):
        (folder := tmp_path / str(number)).mkdir()
        assert_matches(nn.Sequential(*parts), torch.randn(40, 2, 3), folder)


@needs_compiler
@pytest.mark.parametrize(
    "module",
    [
        *(nn.CELU(0.7), nn.ELU(1.3), nn.GELU(), nn.GELU("tanh"), nn.Hardsigmoid(), nn.Hardswish()),
        *(nn.Hardtanh(-0.3, math.inf), nn.ReLU6(), nn.LeakyReLU(0.2), nn.LogSigmoid(), nn.Mish()),
        *(nn.ReLU(inplace=True), nn.SELU(), nn.Sigmoid(), nn.SiLU(), nn.Softplus(2, 3)),
        *(nn.Softsign(), nn.Tanh(), nn.Tanhshrink(), nn.PReLU(), nn.PReLU(6), nn.Softmax(1)),
        *(nn.LogSoftmax(-1), nn.BatchNorm1d(6), nn.BatchNorm1d(6, 0.5, affine=False)),
        *(
            nn.LayerNorm(6, 0.5),
            nn.LayerNorm(6, bias=False),
            nn.RMSNorm(6),
            nn.GroupNorm(2, 6, 0.5),
        ),
        *(nn.Flatten(), nn.Identity(), nn.Dropout(), nn.Linear(6, 2, bias=False)),
        *(TwiceSquashedCheby(6, 2), kanops.KANLinear(6, 2, base_activation=nn.Identity)),
        kanops.RBFKANLinear(6, 2, base=False, layer_norm=True),
        nn.utils.parametrizations.weight_norm(nn.Linear(6, 2)),
        nn.Sequential(*[nn.Linear(6, 6)] * 2),
    ],
    ids=lambda module: type(module).__name__,
)
def test_torch_modules(module, tmp_path):
    model = scramble(nn.Sequential(nn.Linear(3, 6), module))
    x = torch.randn(60, 3)
    model(x)  # A batch norm gets statistics.
    assert_matches(model, x, tmp_path)
    assert model.training


@needs_compiler
def test_inputs_on_the_knots(tmp_path):
    layer = make("spline-order1", 2, 2, dtype=torch.float32)
    layer.grid[:, 3] = layer.grid[:, 4]
    x = layer.grid.T.clone()
    torch.testing.assert_close(run_in_c(layer, x, tmp_path), layer(x))


@needs_compiler
def test_two_models_link_into_a_cpp_program(tmp_path):
    hostile = type("A */ int x; /* ??/", (nn.Tanh,), {})
    model = nn.Sequential(kanops.KAN([2, 3, 1], dtype=torch.float64))
    model.add_module("*/\n#error é", hostile())
    for name in ("x", "second"):
        kanops.export_c(model, tmp_path / f"{name}.c", name)
    (tmp_path / "main.cpp").write_text(
        '#include <stdio.h>\n#include "x.h"\n#include "second.h"\n'
        "int main() { float in[X_INPUTS] = {0.5f, -1}, a[X_OUTPUTS], b[SECOND_OUTPUTS];\n"
        'x(in, a); second(in, b); printf("%.9g %.9g", a[0], b[0]); }\n'
    )
    subprocess.run([COMPILERS[0], *STRICT, "-c", "x.c", "second.c"], cwd=tmp_path, check=True)
    subprocess.run([COMPILERS[0], "main.cpp", "x.o", "second.o", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"], text=True)
    expected = model(torch.tensor([0.5, -1], dtype=torch.float64)).item()
    assert list(map(float, printed.split())) == pytest.approx([expected] * 2, abs=1e-6)


class Doubled(kanops.KANLinear):
    def forward(self, x):
        return 2 * super().forward(x)


def hooked(module):
    module.register_forward_hook(lambda *_: None)
    return module


def filled(module, value):
    next(module.parameters()).data.fill_(value)
    return module


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (kanops.MixtureOfKAN(4, 4), r"1 \(MixtureOfKAN\)"),
        (nn.Sequential(nn.ReLU(), kanops.KANConv1d(4, 4, 1)), r"1\.1 \(KANConv1d\)"),
        (Doubled(4, 4), "Doubled"),
        (hooked(nn.Tanh()), "hook"),
        (kanops.KANLinear(4, 4, base_activation=nn.Softmin), r"base_activation \(Softmin\)"),
        (nn.Linear(5, 4), "takes 5 inputs"),
        (kanops.KANLinear(5, 4), "takes 5 inputs"),
        (nn.Softmax(0), "dim=0"),
        (nn.Flatten(0), "each sample"),
        (nn.LayerNorm((2, 4)), "one row"),
        (nn.BatchNorm1d(4, track_running_stats=False), "whole batch"),
        (nn.Sequential(kanops.KANLinear(4, 4, groups=4), nn.BatchNorm1d(4)), "has groups"),
        (nn.Sequential(*(kanops.KANLinear(4, 4, groups=g) for g in (2, 3))), "3 groups"),
        (filled(nn.Linear(4, 4), math.nan), "not all finite"),
        (filled(nn.Linear(4, 4, dtype=torch.float64), 1e60), "finite in float32"),
        (nn.Linear(4, 4, device="meta"), "meta"),
    ],
)
def test_anything_else_is_refused_by_name(module, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        kanops.export_c(nn.Sequential(kanops.KANLinear(4, 4), module), tmp_path / "net.c")
    assert not list(tmp_path.iterdir())


def test_an_accelerated_layer_that_was_changed_is_refused(tmp_path):
    layer = kanops.accelerate(foreign_layers.Radial())
    hooked(layer.spline_linear)
    with pytest.raises(ValueError, match="spline_linear has a hook"):
        kanops.export_c(layer, tmp_path / "net.c")


@pytest.mark.parametrize(
    "name", ["", "2d", "a b", "a\n", "é", "int", "class", "expf", "main", "_a"]
)
def test_bad_names(name, tmp_path):
    with pytest.raises(ValueError, match="name"):
        kanops.export_c(kanops.KAN([2, 1]), tmp_path / "net.c", name)


def test_bad_paths_and_models(tmp_path):
    with pytest.raises(ValueError, match=r"end in \.c"):
        kanops.export_c(kanops.KAN([2, 1]), tmp_path / "net.h")
    with pytest.raises(ValueError, match="how many inputs"):
        kanops.export_c(nn.ReLU(), tmp_path / "net.c")
