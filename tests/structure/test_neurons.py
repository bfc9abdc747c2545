import pytest
import torch
import transformers as hf
from torch import nn

from optimum_obc import OBCError, load

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.MOSTLY_UNCHANGED)


@pytest.mark.parametrize("name", ["bert", "albert", "distilbert", "gpt2", "llama", "t5", "vit", "swin", "whisper"])
def test_a_narrower_model_loads_in_stock_transformers(name, tmp_path):
    model, data = tiny.build(name)
    compressor, report = tiny.compressed(model, data, ffn_sparsity=0.25)
    compressor.save_pretrained(tmp_path, format="dense")
    stock = type(model).from_pretrained(tmp_path)
    assert stock.num_parameters() < model.num_parameters() and report.reduction["flops"] > 1.05
    torch.testing.assert_close(tiny.output(stock, data[0]), tiny.output(compressor.model, data[0]))


def test_a_gate_fused_with_its_up_projection():
    config = hf.Phi3Config(
        vocab_size=40, hidden_size=16, intermediate_size=24, num_hidden_layers=1, num_attention_heads=2, pad_token_id=0
    )
    mlp = tiny.compressed(hf.Phi3ForCausalLM(config), tiny.tokens(), ffn_sparsity=0.5)[0].model.model.layers[0].mlp
    assert mlp.gate_up_proj.weight.shape == (24, 16) and mlp.down_proj.weight.shape == (16, 12)


@pytest.mark.parametrize("sequential", [False, True])
def test_duplicate_neurons_go_at_no_cost(sequential, tmp_path):
    model, data = tiny.mlp(16, 32, 8), tiny.vectors()
    for tensor in (model[0].weight.data, model[0].bias.data):
        tensor[16:] = tensor[:16]
    compressor, _ = tiny.compressed(model, data, ffn_sparsity=0.5, damping=1e-5, sequential=sequential)
    assert compressor.model[2].in_features == 16 and tiny.error(compressor.model, model, data) < 1e-6
    compressor.save_pretrained(tmp_path)
    assert tiny.same_weights(load(tmp_path, tiny.mlp(16, 32, 8)), compressor.model)


@pytest.mark.parametrize(
    "model, data, settings, message",
    [
        (tiny.convnet(), tiny.maps(), {}, "no feed-forward"),
        (nn.Sequential(nn.Linear(16, 32), nn.Softmax(1), nn.Linear(32, 8)), tiny.vectors(), {}, "no feed-forward"),
        (tiny.bert(), tiny.tokens(), {"sparsity": "2:4"}, "multiple of 4"),
    ],
)
def test_what_cannot_shrink_is_refused(model, data, settings, message):
    with pytest.raises(OBCError, match=message):
        tiny.compressed(model, data, ffn_sparsity=0.3, **settings)
