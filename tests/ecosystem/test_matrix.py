"""Every kind of module, against every way to store, move or wrap it, with the real libraries.

Each gives the same function, or a refusal that names the cause. `ranks.py` adds DDP and FSDP.
"""

import copy
import io
import re
import warnings
from contextlib import nullcontext
from functools import cache

import accelerate
import opacus
import peft
import pytest
import safetensors.torch
import torch
from harness import running_kernels
from support.drop_in import close
from support.hugging_face import host_class
from support.subjects import SUBJECTS
from torch import nn
from torch.distributed import checkpoint

from kanops import FallbackWarning

pytestmark = [
    pytest.mark.usefixtures("unwritten_is_nan"),
    pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)"),
    pytest.mark.filterwarnings("ignore:Full backward hook is firing"),
    pytest.mark.filterwarnings("ignore:the checkpoint changed the shape"),
    pytest.mark.filterwarnings("ignore:.* is not a key of a fresh model"),
]


@cache
def prepare_once(name):
    torch.manual_seed(0)
    return SUBJECTS[name].prepare()


@pytest.fixture(params=SUBJECTS)
def name(request):
    return request.param


@pytest.fixture
def subject(name):
    return SUBJECTS[name]


@pytest.fixture
def module(name):
    return copy.deepcopy(prepare_once(name)[0])


@pytest.fixture
def x(name):
    return prepare_once(name)[1][:6].clone()


@pytest.fixture
def expected(name, x):
    """This comes from the original, so every test also holds its deep copy to it."""
    return prepare_once(name)[0](x).detach()


def assert_runs_on_kernels(module, x, expected):
    with running_kernels():
        close(module(x), expected)


def through_pickle(subject, module):
    file = io.BytesIO()
    torch.save(module, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def through_safetensors(subject, module):
    fresh = subject.build()
    fresh.load_state_dict(safetensors.torch.load(safetensors.torch.save(module.state_dict())))
    return fresh


def through_to_empty(subject, module):
    fresh = subject.build().to("meta").to_empty(device="cpu")
    fresh.load_state_dict(module.state_dict())
    return fresh


def through_assignment(subject, module):
    fresh = subject.build().to("meta")
    fresh.load_state_dict(module.state_dict(), assign=True)
    return fresh


def through_float64(subject, module):
    return module.double().float()


@pytest.mark.parametrize(
    "way",
    [through_pickle, through_safetensors, through_to_empty, through_assignment, through_float64],
)
def test_torchs_own_ways(subject, module, x, expected, way):
    assert_runs_on_kernels(way(subject, module), x, expected)


def through_from_pretrained(subject, module, folder):
    host = host_class(subject.build)
    model = host()
    model.net = module
    model.save_pretrained(folder)
    return host.from_pretrained(folder).net


def through_distributed_checkpoint(subject, module, folder):
    checkpoint.save(module.state_dict(), checkpoint_id=folder)
    fresh = subject.build()
    state = fresh.state_dict()
    checkpoint.load(state, checkpoint_id=folder)
    fresh.load_state_dict(state)
    return fresh


@pytest.mark.parametrize("way", [through_from_pretrained, through_distributed_checkpoint])
def test_loaders_that_fill_in_a_fresh_model(subject, module, x, expected, way, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* is not a key of a fresh model")
        if subject.refusal is None:
            close(way(subject, module, tmp_path)(x), expected)
            return
        with pytest.raises((UserWarning, RuntimeError, checkpoint.CheckpointException)) as caught:
            way(subject, module, tmp_path)
    assert re.search(subject.refusal, str(caught.value))


def expect_wrapping(name):
    """A wrapper reaches into the submodules of some hosts, which then run their own forward."""
    if name in ("foreign-radial", "foreign-basis-conv", "foreign-patch-conv"):
        return pytest.warns(FallbackWarning, match="runs its own forward")
    if name in ("foreign-radial/pruned", "foreign-patch-conv/pruned"):
        return pytest.raises(RuntimeError, match="must run its own forward")
    return nullcontext()


def test_cpu_offload(name, module, x, expected):
    model = accelerate.cpu_offload(nn.Sequential(module), torch.device("cpu"))
    with expect_wrapping(name):
        close([model(x) for _ in range(2)], [expected] * 2)


def test_peft_trains_and_stores_it_beside_an_adapter(name, module, x, tmp_path):
    def build_host(module):
        head = nn.Linear(module(x).shape[-1], 2)
        nn.init.constant_(head.weight, 0.1), nn.init.zeros_(head.bias)
        return nn.Sequential(module, head)

    base = build_host(copy.deepcopy(module))
    config = peft.LoraConfig(r=2, target_modules=r"1", modules_to_save=["0"])
    model = peft.get_peft_model(build_host(module), config).eval()
    # peft unfreezes every parameter, and FastKAN's centres are one.
    with expect_wrapping(name) if "radial" in name else nullcontext():
        model(x).square().mean().backward()
        torch.optim.SGD(model.parameters(), 1e-3).step()
        assert not torch.equal(model(x), base(x))
        model.save_pretrained(tmp_path)
        close(peft.PeftModel.from_pretrained(base, tmp_path).eval()(x), model(x))


def test_opacus_gets_each_samples_gradient(name, module, x):
    if any(list(m.buffers()) and list(m.parameters(recurse=False)) for m in module.modules()):
        with pytest.raises(NotImplementedError, match="buffers"):
            opacus.GradSampleModule(module)
        return
    trained = [p for p in module.parameters() if p.requires_grad]
    expected = torch.autograd.grad(module(x[:1]).square().sum(), trained, materialize_grads=True)
    private = opacus.GradSampleModule(module, loss_reduction="sum")
    for part in private.modules():
        part.training = not isinstance(part, nn.Dropout2d)
    with expect_wrapping(name):
        private(x).square().sum().backward()
        close([p.grad_sample[0] for p in trained], list(expected))


def test_a_pullback_runs_under_no_grad(module, x):
    y, pullback = torch.func.vjp(module, x)
    dy = torch.randn_like(y)
    expected = torch.autograd.grad(module(x.requires_grad_()), x, dy)
    with torch.no_grad():
        close(pullback(dy), expected)
