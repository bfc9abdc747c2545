"""Classifiers of images."""

from functools import cached_property

import torch
from PIL import Image

from .base import Pretrained, in_parts


class ResNet50(Pretrained):
    name, metric = "microsoft/resnet-50", "top-1"
    title = "ResNet-50"
    every = 2  # of the validation images

    @cached_property
    def calibration(self):
        return sorted(str(path) for path in (self.folder / "imagenet/train").iterdir())

    @cached_property
    def labelled(self):
        return self.rows("imagenet/val")[:: self.every]

    @cached_property
    def test_batches(self):
        """The images have been squashed to a square already, so they are not cropped."""
        return [{"pixel_values": torch.cat(list(map(self._pixels, part)))} for part in in_parts(self.labelled, 4)]

    def calibration_batches(self):
        parts = in_parts([Image.open(path).convert("RGB") for path in self.calibration[::8]], 4)
        return [dict(self.processor(part, return_tensors="pt")) for part in parts]

    def _pixels(self, row):
        image = Image.open(self.folder / "imagenet/val" / row["file"]).convert("RGB").resize((224, 224), Image.BICUBIC)
        return self.processor(image, do_resize=False, return_tensors="pt")["pixel_values"]

    def outputs(self, model, batch):
        return model(**batch)["logits"]

    def score(self, model):
        guesses = torch.cat(self.test_outputs(model)).argmax(1)
        return 100 * float((guesses == torch.tensor([row["label"] for row in self.labelled])).double().mean())

    def yardstick_batch(self):
        return {"pixel_values": torch.randn(8, 3, 224, 224, generator=torch.Generator().manual_seed(0))}, 20


class ViT(ResNet50):
    name, every = "google/vit-base-patch16-224", 4
    title = "ViT-base"
