"""The paper's results, on its own kind of model: its printed drop in score, beside ours."""

import tempfile
from functools import cached_property, partial
from pathlib import Path

from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from transformers import AutoImageProcessor

from optimum_obc import Budget, Compressor, OBCConfig

from . import networks
from .common import PAPER, Results, arguments, publish
from .pretrained import encoders, images


class ResNet50(images.ResNet50):
    every = 1


class ResNet18(ResNet50):
    """The paper's own network, with torchvision's weights."""

    name, title = "microsoft/resnet-18", "ResNet-18"


class TimmResNet18(ResNet50):
    name, title = "timm/resnet18.a1_in1k", "timm's ResNet-18"

    def compressor(self, work_dir=None, **settings):
        model = networks.ResNet18().eval()
        model.load_state_dict(load_file(hf_hub_download(self.name, "model.safetensors")))
        processor = AutoImageProcessor.from_pretrained(ResNet50.name)  # both were trained on the same pixels
        return Compressor(model, OBCConfig(**settings), processor=processor, work_dir=work_dir)


class Squad(encoders.Squad):
    @cached_property
    def questions(self):
        return self.rows("squad/dev")[::8]


TASKS = {"resnet18": ResNet18, "timm18": TimmResNet18, "resnet50": ResNet50, "squad": Squad}
WITH_THE_HEAD = {"targets": ["*"]}
ROWS = {  # the settings, and the paper's scores before and after. Its 2:4 spares a ResNet's first and last layers.
    "resnet18 2:4": ({"sparsity": "2:4", "ignore": ["resnet.embedder"]}, 69.76, 68.81),
    "resnet18 4 bits": ({"bits": 4, **WITH_THE_HEAD}, 69.76, 69.56),
    "resnet18 3 bits": ({"bits": 3, **WITH_THE_HEAD}, 69.76, 68.69),
    "resnet18 2 bits": ({"bits": 2, **WITH_THE_HEAD}, 69.76, 64.04),
    "timm18 2:4": ({"sparsity": "2:4", "ignore": ["conv1", "fc"]}, 69.76, 68.81),
    "timm18 4 bits": ({"bits": 4}, 69.76, 69.56),
    "timm18 3 bits": ({"bits": 3}, 69.76, 68.69),
    "timm18 2 bits": ({"bits": 2}, 69.76, 64.04),
    "resnet50 2:4": ({"sparsity": "2:4", "ignore": ["resnet.embedder"]}, 76.13, 74.71),
    "resnet50 2× fewer FLOPs": ({"budget": Budget("flops", 2)}, 76.13, 75.64),
    "resnet50 3× fewer FLOPs": ({"budget": Budget("flops", 3)}, 76.13, 75.01),
    "resnet50 4× fewer FLOPs": ({"budget": Budget("flops", 4)}, 76.13, 74.05),
    "squad 2:4": ({"sparsity": "2:4"}, 88.33, 86.97),
}
COLUMNS = {"defaults": {}, "paper": PAPER}


def measure(task, folder, settings):
    compressor = task.compressor(folder / f"paper {task.title}", **settings)
    report = compressor.compress(task.calibration, progress=False, force=True)
    return {"score": task.score(compressor.model), "samples": report.samples} | task.closeness(compressor.model)


def table(cells):
    rows = [["Model (original)", "Setting", "The paper's drop", "Our defaults", "The paper's setting"]]
    for name, task in TASKS.items():
        dense = cells.get(f"{name} original")
        own = [key for key in ROWS if key.startswith(name) and f"{key} defaults" in cells]
        for key in own:
            title, (_, before, after) = f"{task.title} ({dense:.2f} {task.metric})" * (key == own[0]), ROWS[key]
            found = (cells.get(f"{key} {column}") for column in COLUMNS)
            drops = (f"{dense - x['score']:.2f} (KL {x['kl']:.2g})" if x else "" for x in found)
            rows.append([title, key.removeprefix(f"{name} "), f"{before - after:.2f}", *drops])
    return rows


def main():
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the cells' names, such as '2:4 defaults'")
    parser.add_argument("--keep", type=Path, help="a folder for the work, from which an interrupted cell resumes")
    options, results = parser.parse_args(), Results("paper")
    tasks = {name: task(options.data) for name, task in TASKS.items()}
    with tempfile.TemporaryDirectory() as temporary:
        for column, setting in COLUMNS.items():
            for key, (settings, _, _) in ROWS.items():
                name, cell = key.split()[0], f"{key} {column}"
                if (name, column) != ("resnet50", "paper") and any(part in cell for part in options.only):
                    task = tasks[name]
                    results.cell(f"{name} original", lambda task=task: task.score(task.dense))
                    results.cell(cell, partial(measure, task, options.keep or Path(temporary), settings | setting))
    publish("paper", table(results.cells))


if __name__ == "__main__":
    main()
