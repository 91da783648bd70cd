"""Tensors that a loader leaves unwritten get their starting values."""

import pytest
import torch
import transformers
from support.drop_in import close
from support.hugging_face import host_class
from support.subjects import OURS
from torch import nn

import kanops

pytestmark = pytest.mark.usefixtures("unwritten_is_nan")
KINDS = [name for name in OURS if "uneven" not in name]


@pytest.mark.parametrize("kind", KINDS)
def test_a_head_that_the_checkpoint_lacks_starts_as_a_fresh_one(kind, tmp_path):
    build, shape = OURS[kind]
    host_class(lambda: nn.ModuleDict({"body": nn.Linear(2, 2)}))().save_pretrained(tmp_path)
    with_head = host_class(lambda: nn.ModuleDict({"body": nn.Linear(2, 2), "head": build()}))
    head = with_head.from_pretrained(tmp_path).net["head"]
    close(dict(head.named_buffers()), dict(build().named_buffers()))
    y = head(torch.randn(shape))
    assert y.isfinite().all() and y.std() > 1e-3


def test_what_the_checkpoint_has_is_kept_beside_what_it_lacks(tmp_path):
    saved = host_class(lambda: kanops.KANLinear(4, 3))()
    saved.net.update_grid(x := 3 * torch.randn(50, 4))
    saved.save_pretrained(tmp_path)
    loaded = host_class(lambda: kanops.KANLinear(4, 3, bias=True)).from_pretrained(tmp_path)
    close(loaded.net(x), saved.net(x))


def test_a_head_on_a_real_model_with_its_own_initialiser(tmp_path):
    class WithHead(transformers.BertModel):
        def __init__(self, config):
            super().__init__(config)
            self.head = kanops.KANLinear(8, 2, grid_range=(-3, 3))
            self.post_init()

    sizes = {"hidden_size": 8, "num_attention_heads": 2, "intermediate_size": 8}
    config = transformers.BertConfig(vocab_size=20, num_hidden_layers=1, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path)
    head = WithHead.from_pretrained(tmp_path).head
    close(head.grid, kanops.KANLinear(8, 2, grid_range=(-3, 3)).grid)
    assert head(torch.randn(9, 8)).std() > 0.1


@pytest.mark.parametrize("kind", KINDS)
def test_to_empty_writes_the_knots_and_tables(kind):
    build, _ = OURS[kind]
    with torch.device("meta"):
        module = build()
    wanted = {name: t for name, t in build().named_buffers() if "norm." not in name}
    written = dict(module.to_empty(device="cpu").named_buffers())
    close({name: written[name] for name in wanted}, wanted)
