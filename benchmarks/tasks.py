"""The small models on which methods are compared, each with training data and a score on a test split."""

import copy
import gzip
import json
from functools import cached_property
from itertools import islice
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
import transformers
from safetensors.torch import load_file

from optimum_obc import Compressor, OBCConfig
from optimum_obc.evaluation import evaluate_squad

from . import detection, networks

# At 1, a few doubtful predictions make up most of a divergence. ResNet-20's then has a standard deviation of 13%
# between seeds.
TEMPERATURE = 4


def json_lines(path):
    with gzip.open(path, "rt", encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def kl_divergence(logits, original):
    ours, theirs = ((x / TEMPERATURE).log_softmax(-1) for x in (logits, original))
    return float((theirs.exp() * (theirs - ours)).sum(-1).mean())


class Task:
    """Each has a `score` on its test split, and a `divergence` from the original on unused training data."""

    processor = None
    settings = {}  # for OBCConfig
    options = {}  # for compress

    def __init__(self, folder):
        self.folder = Path(folder)

    def compressor(self, work_dir=None, **settings):
        config = OBCConfig(**self.settings | settings)
        return Compressor(copy.deepcopy(self.dense), config, processor=self.processor, work_dir=work_dir)

    def compressed(self, work_dir=None, seed=0, **settings):
        compressor = self.compressor(work_dir, **settings)
        return compressor, compressor.compress(self.calibration, seed=seed, progress=False, **self.options)


class ResNet20(Task):
    """Top-1 on all 10,000 test images. 1,024 training images, and one augmented copy of each."""

    settings, options = {"ignore": ["conv1", "linear"]}, {"augment": 1, "batch_size": 64}

    @cached_property
    def dense(self):
        model = networks.ResNet20()
        model.load_state_dict(load_file(self.folder / "resnet20/model.safetensors"))
        return model.eval()

    @cached_property
    def calibration(self):
        return self._split("train")[0][:1024]

    @torch.no_grad()
    def score(self, model):
        images, labels = self._split("test")
        guesses = torch.cat([model(batch).argmax(1) for batch in images.split(100)])
        return 100 * float((guesses == labels).double().mean())

    def divergence(self, model):
        batches = self._split("train")[0][1024:].split(64)
        return fmean(kl_divergence(model(batch), self.dense(batch)) for batch in batches)

    def _split(self, name):
        arrays = np.load(self.folder / f"cifar10/{name}.npz")
        images = (arrays["images"] / np.float32(255) - np.float32([0.485, 0.456, 0.406])) / np.float32(
            [0.229, 0.224, 0.225]
        )
        return torch.from_numpy(images).permute(0, 3, 1, 2), torch.from_numpy(arrays["labels"])


class YOLOv5n(Task):
    """mAP@0.5 on 128 validation images. 32 training images. The first layer and the detection head stay dense."""

    settings = {"ignore": ["model.0", "model.24"]}

    @cached_property
    def dense(self):
        model = networks.YOLOv5(json.loads((self.folder / "yolov5n/config.json").read_text())["layers"])
        model.load_state_dict(load_file(self.folder / "yolov5n/model.safetensors"))
        return model.eval()

    @cached_property
    def calibration(self):
        return [pixels for pixels, _, _ in self._images("train2017", 32)]

    @torch.no_grad()
    def score(self, model):
        return detection.mean_average_precision(model, self._images("val2017", 128))

    def divergence(self, model):
        """That of whether each box holds an object, for each image."""
        total = 0.0
        for pixels, _, _ in islice(self._images("train2017", 96), 32, None):
            objectness = (torch.cat([y[:, 4::85].flatten() for y in x(pixels)]) for x in (model, self.dense))
            ours, theirs = (torch.distributions.Bernoulli(logits=logits / TEMPERATURE) for logits in objectness)
            total += float(torch.distributions.kl_divergence(theirs, ours).sum())
        return total / 64

    def _images(self, split, count):
        for row in json_lines(self.folder / f"coco/{split}.jsonl.gz")[:count]:
            pixels, size = detection.letterboxed(self.folder / "coco" / split / Path(row["file"]).name)
            yield pixels.contiguous(memory_format=torch.channels_last), size, row


class MiniLMSquad(Task):
    """F1 on every eighth dev question. 256 training questions."""

    options = {"num_samples": 256}

    @cached_property
    def dense(self):
        return transformers.AutoModelForQuestionAnswering.from_pretrained(self.folder / "minilm-squad")

    @cached_property
    def processor(self):
        return transformers.AutoTokenizer.from_pretrained(self.folder / "minilm-squad")

    @cached_property
    def calibration(self):
        return json_lines(self.folder / "squad/train.jsonl.gz")

    @cached_property
    def questions(self):
        return json_lines(self.folder / "squad/dev.jsonl.gz")[::8]

    def score(self, model):
        return evaluate_squad(model, self.processor, self.questions)["f1"]

    def divergence(self, model):
        """That of where each answer starts."""
        rows = json_lines(self.folder / "squad/v1-train.jsonl.gz")[::12]
        inputs = [self.processor(x["question"], x["context"], truncation=True, return_tensors="pt") for x in rows]
        return fmean(kl_divergence(model(**x).start_logits, self.dense(**x).start_logits) for x in inputs)


TASKS = {
    "resnet20": ResNet20,
    "minilm-squad": MiniLMSquad,
    "yolov5n": YOLOv5n,
}
