"""`evaluate`."""

import json
from argparse import Namespace
from typing import Any

from torch import nn

from ..checkpoint.processors import load_processor
from ..data.sources import open_source
from ..errors import OBCError
from ..runtimes import RUNTIMES
from .devices import place
from .source import ModelSource

_TASKS = {
    "ForQuestionAnswering": "squad",
    "ForSequenceClassification": "classification",
    "ForImageClassification": "classification",
    "ForCausalLM": "perplexity",
    "LMHeadModel": "perplexity",
}


def run(args: Namespace) -> str:
    if args.num_samples is not None and args.num_samples < 1:
        raise OBCError("--num-samples must be 1 or more.")
    rows = open_source(args.dataset, args.split)
    if args.num_samples:
        rows = rows.subset(args.num_samples)
    source = ModelSource(args.model)
    runtime = RUNTIMES[args.runtime or (source.graph_runtimes[0].name if source.is_graph else "torch")]
    runtime.check_installed()
    if graph := source.graph_in(runtime):
        model = like = graph
        task = args.task or task_named((source.config.architectures or ["model"])[0])
    else:
        like = source.model(frozen=runtime.name == "frozen", device_map=args.device_map, dtype=args.dtype)
        if runtime.name == "torch" and not args.device_map:
            place(like)
        model, task = runtime.build(like), args.task or task_of(like)
    scores = _scores(task, load_processor(args.model, like), rows, args, model)
    return json.dumps(scores) if args.json else "\n".join(f"{name}: {value:.2f}" for name, value in scores.items())


def task_of(model: nn.Module) -> str:
    return task_named(type(model).__name__)


def task_named(name: str) -> str:
    """Return the task of a model class."""
    for ending, task in _TASKS.items():
        if ending in name:
            return task
    raise OBCError(
        f"There is no evaluation for a {name}. Pass a model for question answering, classification or causal "
        "language modelling, or name its task with --task."
    )


def headline(task: str, processor: Any, rows: Any, args: Namespace, model: nn.Module) -> float:
    """Return the one score that stands for a task."""
    return list(_scores(task, processor, rows, args, model).values())[-1]


def _scores(task: str, processor: Any, rows: Any, args: Namespace, model: nn.Module) -> dict[str, float]:
    from .. import evaluation

    if processor is None:
        raise OBCError(f"{args.model} has no tokenizer or image processor. Save one into its folder.")
    length = {"max_length": args.max_length} if args.max_length else {}
    if task == "squad":
        return evaluation.evaluate_squad(model, processor, rows, **length)
    function = evaluation.evaluate_classification if task == "classification" else evaluation.evaluate_perplexity
    return function(model, processor, rows, columns=args.columns, **length)
