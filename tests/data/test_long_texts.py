import copy

import pytest
import torch
import transformers as hf

from optimum_obc import Compressor, OBCConfig
from optimum_obc.batches.batch import Batch
from optimum_obc.batches.long_texts import long_texts

from .. import tiny


def opt():
    sizes = {"hidden_size": 16, "word_embed_proj_dim": 16, "ffn_dim": 32, "num_attention_heads": 2}
    return hf.OPTForCausalLM(hf.OPTConfig(**sizes, vocab_size=40, num_hidden_layers=1, max_position_embeddings=64))


def batches(*shapes):
    return [Batch((), {"input_ids": torch.randint(40, shape)}, shape[0]) for shape in shapes]


@pytest.mark.parametrize(
    "name, shapes, max_length, expected",
    [
        ("gpt2", [(30, 8), (30, 12)], None, [64] * 4),
        ("opt", [(30, 8), (30, 12)], None, [64] * 4),
        ("gpt2", [(30, 8)], 20, [20] * 4),
        ("gpt2", [(30, 8), (3, 64)], None, [64]),
        ("gpt2", [(10, 8)], None, [64]),
        ("gpt2", [(4, 8)], None, []),
        ("gpt2", [(30, 20)], 20, []),
        ("llama", [(30, 8)], None, []),
        ("bert", [(30, 8)], None, []),
        ("whisper", [(30, 8)], None, []),
    ],
)
def test_only_learned_positions_that_the_data_misses_get_long_texts(name, shapes, max_length, expected):
    model = opt() if name == "opt" else tiny.build(name)[0]
    assert [text.extent for text in long_texts(model, batches(*shapes), max_length)] == expected


@torch.no_grad()
def test_a_model_that_is_calibrated_on_short_texts_stays_close_on_long_ones(monkeypatch):
    """As in GPT-2, the positions' vectors are large, and turn slowly. The late ones point where no early one does."""
    original, _ = tiny.build("gpt2")
    original.transformer.wte.weight[:, 8:] = 0
    original.transformer.wpe.weight.zero_()
    original.transformer.wpe.weight[16:, 8:] = 0.1 * torch.randn(8)
    for block in original.transformer.h:
        block.attn.c_proj.weight[:, 8:] = block.mlp.c_proj.weight[:, 8:] = 0
    short, long = torch.randint(40, (128, 12)), torch.randint(40, (16, 64))

    def error():
        model = copy.deepcopy(original)
        Compressor(model, OBCConfig(sparsity=0.5)).compress({"input_ids": short}, progress=False)
        return (model(long).logits - original(long).logits)[:, 16:].square().mean()

    with_long_texts = error()
    monkeypatch.setattr("optimum_obc.pipeline.planning.long_texts", lambda *_: [])
    assert with_long_texts < error() / 2
