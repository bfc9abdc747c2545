import pytest
import torch
import transformers as hf

from optimum_obc.batches.batch import Sample
from optimum_obc.batches.batching import make_batches
from optimum_obc.layers.calls import observable, tapped
from optimum_obc.layers.kinds import Convolution, EmbeddingTable, all_layers

from .. import tiny

SMALL = {"vocab_size": 40, "hidden_size": 16, "num_attention_heads": 2, "intermediate_size": 32, "num_hidden_layers": 1}
PADDED = ["bert", "albert", "distilbert", "mpnet", "gpt2", "llama", "t5"]
UNPADDED = {
    "a convolution over tokens": lambda: hf.ConvBertModel(hf.ConvBertConfig(**SMALL, embedding_size=16)),
    "no mask": lambda: hf.FNetModel(hf.FNetConfig(**SMALL)),
    "the batch on another axis": lambda: hf.XLNetModel(
        hf.XLNetConfig(vocab_size=40, d_model=16, n_layer=1, n_head=2, d_inner=8)
    ),
}


def samples_for(model, count=120):
    """The lengths include the models' width and their number of heads."""
    keys = ["input_ids", "decoder_input_ids"][: 1 + getattr(model.config, "is_encoder_decoder", False)]
    lengths = torch.randint(2, 41, (count, 2)).tolist()
    return [
        Sample((), {k: torch.randint(5, 29, (1, n)) for k, n in zip(keys, pair, strict=False)}, 1) for pair in lengths
    ]


def grams(model, batches):
    layers = [layer for layer in all_layers(model) if not isinstance(layer, EmbeddingTable | Convolution)]
    totals = dict.fromkeys(layers, 0)
    for batch in batches:

        def see(layer, inputs, batch=batch):
            x = batch.real(inputs[0]).flatten(0, -2).double()
            totals[layer] = totals[layer] + x.T @ x

        with tapped(layers, see):
            batch.run(model)
    return list(totals.values())


@pytest.mark.parametrize("batch_size", [None, 3])
@pytest.mark.parametrize("name", [*PADDED, *UNPADDED])
def test_padding_counts_for_nothing(name, batch_size):
    model = UNPADDED[name]() if name in UNPADDED else tiny.build(name)[0]
    samples = samples_for(model)
    with observable(model):
        batches = make_batches(model, samples, batch_size)
        torch.testing.assert_close(grams(model, batches.full), grams(model, samples), rtol=1e-4, atol=1e-2)
    assert sorted(index for batch in batches.full for index in batch.indices) == list(range(len(samples)))
    assert any(batch.masks for batch in batches.full) == (name in PADDED)
    if batch_size:
        assert max(batch.size for batch in batches.full) <= batch_size
    elif name in PADDED:
        assert 2 * len(batches.full) < len(batches.unpadded)
