"""The modules and data behind the stored files. Whole models name these classes, so they never move or change."""

import torch
from torch import nn


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(32, 8)
        self.up, self.down = nn.Linear(8, 16), nn.Linear(16, 8)

    def forward(self, input_ids, attention_mask):
        return self.down(self.up(self.embedding(input_ids)).relu())


def tagger():
    """Its weights are exact in float32, so they are the same bytes on every processor."""
    model = Tagger()
    for index, weight in enumerate(model.parameters()):
        steps = torch.arange(weight.numel()) ** 2 * (2 * index + 7) % 101 - 50.5
        weight.data = (steps / 128).view_as(weight)
    return model.eval()


WORK_SETTINGS = {
    "paper": {"bits": 4, "method": "exact", "sequential": False},
    "defaults": {"sparsity": "2:4", "bits": 4},
    "neurons": {"ffn_sparsity": 0.5, "bits": 8},
    "budget": {"budget": {"metric": "flops", "reduction": 2}},
    "int8": {"bits": 7, "symmetric": True, "activation_bits": 8},
    "shapes": {"budget": {"metric": "flops", "reduction": 2, "levels": "structured"}},
    "closeness": {"budget": {"metric": "size", "closeness": 0.99}},
}
STORED_WORK = {
    1: ["paper", "defaults", "neurons", "budget"],
    2: ["defaults", "neurons", "budget", "int8", "shapes"],
    3: ["defaults", "int8", "shapes"],
}
