"""What every pretrained model of the benchmark offers."""

from functools import cached_property
from pathlib import Path

import torch

from optimum_obc import Compressor, OBCConfig
from optimum_obc.checkpoint.save import read_examples

from ..tasks import json_lines


class Pretrained:
    name = title = metric = ""
    options = {}  # for compress

    def __init__(self, folder):
        self.folder, self._latest = Path(folder), (None, [])

    def compressor(self, work_dir=None, **settings):
        return Compressor.from_pretrained(self.name, OBCConfig(**settings), work_dir=work_dir, dtype=torch.float32)

    @cached_property
    def _loaded(self):
        return self.compressor(bits=8)

    @property
    def dense(self):
        return self._loaded.model

    @property
    def processor(self):
        return self._loaded.processor

    def rows(self, name):
        return json_lines(self.folder / f"{name}.jsonl.gz")

    def encoded(self, *texts, **options):
        return dict(self.processor(*texts, padding=True, truncation=True, return_tensors="pt", **options))

    def calibration_batches(self):
        """Return about 128 samples of the training data, for the peers."""
        examples = read_examples(self.calibration, self.dense, self.processor)
        return [{"attention_mask": torch.ones_like(x.kwargs["input_ids"]), **x.kwargs} for x in examples]

    def outputs(self, model, batch):
        """Return what the closeness compares: one row of logits for each prediction."""
        return model(**batch)["logits"]

    def serve(self, model, batch):
        """Do what the speed is measured on."""
        return self.outputs(model, batch)

    @cached_property
    @torch.no_grad()
    def dense_outputs(self):
        return [self.outputs(self.dense, batch) for batch in self.test_batches]

    @torch.no_grad()
    def test_outputs(self, model):
        """The latest model's are kept, since its score and its closeness both need them."""
        if model is self.dense:
            return self.dense_outputs
        if model is not self._latest[0]:
            self._latest = model, [self.outputs(model, batch) for batch in self.test_batches]
        return self._latest[1]

    def closeness(self, model):
        """Return the share of the test predictions that agree with the original's, and the mean KL divergence."""
        agreeing = divergence = count = 0
        for outputs, dense in zip(self.test_outputs(model), self.dense_outputs, strict=True):
            ours, theirs = outputs.log_softmax(-1), dense.log_softmax(-1)
            agreeing += int((ours.argmax(-1) == theirs.argmax(-1)).view(len(ours), -1).all(1).sum())
            divergence += float((theirs.exp() * (theirs - ours)).sum(-1).view(len(ours), -1).mean(1).sum())
            count += len(ours)
        return {"agreement": agreeing / count, "kl": divergence / count}

    def doubts(self):
        """Return how often the original is in doubt on its calibration data and on the test data, if those differ."""
        return

    def yardstick_batch(self):
        """Return inputs of the original model, and how many such batches make one yardstick."""
        ids = torch.randint(1000, 20000, (8, 128), generator=torch.Generator().manual_seed(0))
        return {"input_ids": ids}, 32


def in_parts(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]
