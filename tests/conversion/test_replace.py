import pytest
import torch
import transformers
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


@pytest.mark.parametrize("layer", [kanops.KANLinear, kanops.ChebyKANLinear, kanops.MixtureOfKAN])
def test_replace_linear_in_t5_which_reads_the_weights_dtype(layer):
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 12, "num_layers": 1, "num_heads": 2}
    model = transformers.T5EncoderModel(transformers.T5Config(vocab_size=20, **sizes))
    kanops.replace_linear(model, "*.DenseReluDense.w*", layer).double()
    model(torch.randint(20, (2, 5))).last_hidden_state[..., 0].sum().backward()
    new = model.encoder.block[0].layer[1].DenseReluDense.wo
    assert new.weight.dtype == torch.float64 and next(new.parameters()).grad.any()
