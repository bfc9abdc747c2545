"""`Compressor`: the whole pipeline, and what to do with its result."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from .batches.batch import Batch
from .batches.calibration import spaced
from .budget.menus import menu_for
from .calibration.closeness import Loss
from .calibration.judge import Reference
from .calibration.pooling import readout_of
from .checkpoint import hub, pretrained
from .checkpoint.adapters import forget_source
from .checkpoint.companions import Companions
from .checkpoint.exports import Checkpoint, export_named
from .checkpoint.history import History, config_of, history_of
from .checkpoint.model_methods import companions_of, mark_compressed
from .checkpoint.origin import companions_to_save, read_origin
from .checkpoint.processors import load_processor
from .checkpoint.save import MOST_EXAMPLES, plain_copy, read_examples, rejection, save
from .config import OBCConfig
from .config.options import Options
from .distributed import ProcessGroup
from .errors import OBCError, OBCWarning, check_keys, first_line, warn
from .layers.plan import make_plan
from .layers.wrappers import bare_model, check_has_no_adapters, is_sentence_transformer
from .pipeline import stages
from .pipeline.opening import opened
from .pipeline.planning import Job
from .pipeline.reporting import describe_plan
from .report import Report
from .solvers.devices import solving_device
from .storage.atomic import user_path

PathLike = str | os.PathLike[str]


class Compressor:
    """Compresses a model in place, then saves it or pushes it to the Hub.

    Args:
        model: Any `nn.Module`, also a compiled or data-parallel one, a `SentenceTransformer` or a `CrossEncoder`.
        config: How to compress it.
        processor: A tokenizer or image processor, for raw data. It is saved with the model.
        device: Where the work is done. By default, where the weights are. A model on the CPU is streamed to a GPU.
        work_dir: A folder that keeps finished work, so that an interrupted run can resume.
    """

    def __init__(
        self,
        model: nn.Module,
        config: OBCConfig,
        *,
        processor: Any = None,
        device: str | torch.device | None = None,
        work_dir: PathLike | None = None,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise OBCError(
                f"model must be an nn.Module, not {type(model).__name__}. To load one, use Compressor.from_pretrained."
            )
        _check_config(config)
        if processor is None and is_sentence_transformer(model):
            processor = getattr(model, "processor", None) or model.tokenizer
        self.model, self.config, self.processor = model, config, processor
        self._origin: tuple[Companions, dict[str, str]] | None = None
        self._device = None if device is None else _usable(device)
        self._work_dir = None if work_dir is None else user_path(work_dir)
        self._rejected_in = self._work_dir  # where a result that misses its budget is kept
        self._examples: list[Batch] = []
        self._reference: Reference | None = None

    @classmethod
    def from_pretrained(cls, name_or_path: PathLike, config: OBCConfig, **kwargs: Any) -> "Compressor":
        """Load a model under its own task class, and its processor. A PEFT adapter is merged into its base model.

        `processor`, `device` and `work_dir` go to the compressor, and other keywords to transformers.
        """
        _check_config(config)
        own = {name: kwargs.pop(name, None) for name in ("processor", "device", "work_dir")}
        model = pretrained.load_merged(name_or_path, **kwargs)
        if own["processor"] is None:
            own["processor"] = load_processor(name_or_path, model, **kwargs)
        if own["processor"] is None and model.name_or_path != os.path.expanduser(name_or_path):  # an adapter's base
            own["processor"] = load_processor(model.name_or_path, model)
        compressor = cls(model, config, **own)
        hub_options = {key: kwargs[key] for key in (*pretrained.HUB_OPTIONS, "subfolder") if kwargs.get(key)}
        compressor._origin = read_origin(model, **hub_options)
        return compressor

    def compress(
        self,
        data: Any = None,
        *,
        num_samples: int | None = None,
        batch_size: int | None = None,
        max_length: int | None = None,
        columns: Sequence[str] | None = None,
        augment: int = 0,
        seed: int = 0,
        loss: Loss | None = None,
        memory_limit: float | None = None,
        progress: bool = True,
        force: bool = False,
    ) -> Report:
        """Compress `.model` in place. After an error or Ctrl-C, it is as it was.

        A run that misses its budget fails, and the error names a folder that keeps its result.

        Args:
            data: Texts, conversations, images, sounds or model inputs, in a list, a dataset, a
                DataFrame or a `DataLoader`, or the path or Hub id of a dataset. Labels are not
                needed. By default, `config.dataset`. Without that, a causal language model writes its own.
            num_samples: The most samples to use. By default, as many as the widest layer needs, and 1,024
                in the paper's setting.
            batch_size: The most samples in a batch. By default it follows from their size.
            max_length: Raw text is cut to this many tokens: by default 512, or 384 for questions.
            columns: The one or two columns that hold the input. For a model with a decoder of its
                own, the second is the target.
            augment: How many flipped and cropped copies of each image to add.
            seed: For drawing samples, and for augmenting them.
            loss: `loss(outputs, dense_outputs)`, which says what matters in the model's outputs.
            memory_limit: The bytes that the run may take. By default, all that is free.
            progress: Whether to show the estimate and a progress bar.
            force: Whether to accept a result that misses its budget, or is far from the original.
        """
        options = Options(num_samples, batch_size, max_length, columns, augment, seed, loss, memory_limit, progress)
        with self._opened(data, options) as job:
            run, (companions, licence) = job.run, self._read_origin()
            earlier, original_config = History.before(run.model, licence), config_of(run.model)
            report, is_missed, reference = stages.compress(job)
            history = replace(earlier.after(run.model, run.config, report, original_config), needs_force=not force)
            mark_compressed(run.model, history, companions, run.edits, self.processor)
            forget_source(run.model, run.edits)
            if is_missed and not force:
                with run.observation.undone():
                    missed = self._checkpoint(None, "5GB", force)
                    raise OBCError(ProcessGroup.launched().on_main(lambda: rejection(missed, self._rejected_in)))
            if report.warning:
                warn(report.warning)
        self._examples, self._reference = spaced(run.data.unpadded, MOST_EXAMPLES), reference
        return report

    def check_format(self, format: str) -> None:
        """Refuse, before the work, a format that could not hold the result, or that needs something that is missing."""
        export, model = export_named(format), bare_model(self.model)
        with warnings.catch_warnings(action="ignore", category=OBCWarning):  # `compress` gives them
            plan = make_plan(model, self.config)
        offered = {x: menu_for(self.config, x) if self.config.budget else [level] for x, level in plan.levels.items()}
        offered |= {table: [level] for table, level in plan.tables.items()}
        export.check_plan(Checkpoint(model, self.processor, self._read_origin()[0]), offered)

    def estimate(self, data: Any = None, **options: Any) -> str:
        """Return the plan, with its time and memory, for the arguments of `compress`. The model does not change."""
        options.pop("force", None)
        check_keys(options, Options.__dataclass_fields__, "option")
        with self._opened(data, Options(**options)) as job:
            return describe_plan(job)

    def save_pretrained(
        self,
        directory: PathLike,
        format: str = "packed",
        *,
        scores: Mapping[str, float] | None = None,
        max_shard_size: int | str = "5GB",
        overwrite: bool = False,
        data: Any = None,
        force: bool = False,
    ) -> None:
        """Write the model, its processor and its manifest. If that fails, the folder is as it was.

        Args:
            directory: Where to write.
            format: `"packed"`, `"dense"`, `"compressed-tensors"`, `"gguf"`, `"onnx"` or `"openvino"`.
            scores: What you measured, such as `{"f1": 86.1}`, for the manifest.
            max_shard_size: A transformers model is split into files of at most this size.
            overwrite: Whether files that optimum-obc did not write are replaced, and not moved aside.
            data: Samples to trace an export with. By default those of `compress`, or else made-up ones.
            force: Whether to save a result that is far from the original. If not, it is kept in a folder of its own.
        """
        checkpoint = self._checkpoint(scores, max_shard_size, force)
        if data is not None:
            checkpoint = replace(checkpoint, examples=read_examples(data, checkpoint.model, self.processor))
        save(checkpoint, user_path(directory), format, overwrite)

    def push_to_hub(
        self,
        repo_id: str,
        format: str = "packed",
        *,
        private: bool | None = None,
        revision: str | None = None,
        token: str | bool | None = None,
        commit_message: str | None = None,
        create_pr: bool = False,
        scores: Mapping[str, float] | None = None,
        max_shard_size: int | str = "5GB",
        overwrite: bool = False,
        force: bool = False,
    ) -> str:
        """Upload what `save_pretrained` writes, with a model card, and return the commit's URL.

        A `revision` is a branch, and is created if need be. If the upload fails, the files are kept
        in a folder that the error names. Unless `overwrite`, a repository that holds another model is refused,
        and its card keeps all but our section.
        """
        target = hub.HubTarget(repo_id, private, revision, token, commit_message, create_pr, overwrite=overwrite)
        return hub.push(self._checkpoint(scores, max_shard_size, force), format, target)

    def _opened(self, data: Any, options: Options) -> AbstractContextManager[Job]:
        data = self.config.dataset if data is None else data
        model, files = bare_model(self.model), companions_to_save(self.model, self._read_origin()[0])
        return opened(
            model, self.processor, self.config, data, options, self._device, self._work_dir, readout_of(model, files)
        )

    def _read_origin(self) -> tuple[Companions, dict[str, str]]:
        self._origin = self._origin or read_origin(bare_model(self.model))
        return self._origin

    def _checkpoint(self, scores: Mapping[str, float] | None, max_shard_size: int | str, force: bool) -> Checkpoint:
        model = plain_copy(bare_model(self.model))
        check_has_no_adapters(model)
        if history_of(model) is None:
            raise OBCError("The model has not been compressed yet. Call compress(data) first.")
        companions = companions_to_save(self.model, companions_of(model))
        return Checkpoint(
            model, self.processor, companions, self._examples, scores, max_shard_size, None, self._reference, force
        )


def _check_config(config: OBCConfig) -> None:
    if not isinstance(config, OBCConfig):
        raise OBCError(f"config must be an OBCConfig, such as OBCConfig(bits=4), not {type(config).__name__}.")
    config.__post_init__()


def _usable(device: str | torch.device) -> torch.device:
    try:
        place = torch.zeros(1, device=device).device
        if place.type == "mps":
            warn("MPS has no float64, so layers are solved on the CPU.")
            return solving_device(place)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise OBCError(
            f'Layers cannot be solved on device={device!r} ({first_line(error)}). Use "cpu" or "cuda".'
        ) from error
    return place
