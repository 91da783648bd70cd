import pytest
import torch
from torch import nn

import kanops

pytestmark = pytest.mark.xdist_group("peers")


def test_replace_linear_in_a_transformer():
    encoder = nn.TransformerEncoder(
        nn.TransformerEncoderLayer(8, 2, 6, batch_first=True), 2
    ).double()
    kanops.replace_linear(encoder, "layers.0.*", kanops.ChebyKANLinear, degree=2)
    kinds = [type(layer.linear2).__name__ for layer in encoder.layers]
    assert kinds == ["ChebyKANLinear", "Linear"]
    x, padding = torch.randn(2, 3, 8).double(), torch.zeros(2, 3, dtype=torch.bool)
    expected = encoder.eval()(x)
    with torch.no_grad():
        torch.testing.assert_close(encoder(x, src_key_padding_mask=padding), expected)
    with pytest.raises(ValueError, match=r"matches 'head'; it has: layers\.1\.linear1"):
        kanops.replace_linear(encoder, ["layers.1.linear1", "head"])
    assert type(encoder.layers[1].linear1) is nn.Linear
