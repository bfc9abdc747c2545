"""`benchmark`."""

import json
import sys
from argparse import Namespace
from typing import Any

import torch
from torch import nn

from ..batches.batch import Batch
from ..batches.calibration import spaced
from ..batches.made_up import made_up_batch
from ..checkpoint.processors import load_processor
from ..config.options import DataOptions
from ..cores import undisturbed
from ..data.reading import read_calibration_data
from ..data.sources import open_source
from ..errors import OBCError, warn
from ..report.units import describe_stopwatch, table
from ..runtimes import RUNTIMES, GraphRuntime, Runtime, speed
from ..runtimes.graphs import exported
from .source import ModelSource

# Samples read, to choose typical batches from; and the shape of a made-up batch.
_SAMPLES, _MADE_UP_SAMPLES, _MADE_UP_TOKENS = 256, 4, 128


@torch.no_grad()
def run(args: Namespace) -> str:
    options = DataOptions(_SAMPLES, args.batch_size, args.max_length, args.columns)
    source = ModelSource(args.model)
    if not source.manifest:
        raise OBCError(f"{args.model} is no compressed checkpoint. Pass one as --model, and its original as --dense.")
    runtimes = _runtimes(args.runtime, source.graph_runtimes if source.is_graph else list(RUNTIMES.values()))
    dense = ModelSource(args.dense).model(dtype=torch.float32) if args.dense else source.dense_architecture()
    batches, examples = _batches(args, options, dense)

    results = undisturbed(lambda: _timed(source, dense, runtimes, batches, examples))
    if args.json:
        return json.dumps(results)

    rows = [[x["runtime"], f"{x['speed_up']:.2f}x", f"{x['low']:.2f}x to {x['high']:.2f}x"] for x in results]
    original = args.dense or "the original architecture with random weights"
    note = (
        f"Against {original}, in float32 and in the same runtime (torch for frozen), {describe_stopwatch(results[0])}."
    )
    return "\n".join([*table([["runtime", "speed-up", "usually"], *rows]), "", note])


def _timed(
    source: ModelSource, dense: nn.Module, runtimes: list[Runtime], batches: list[Batch], examples: list[Batch]
) -> list[dict[str, Any]]:
    print("Preparing the models.", file=sys.stderr)
    models = {runtime: graph for runtime in runtimes if (graph := source.graph_in(runtime))}
    if others := [runtime for runtime in runtimes if runtime not in models]:
        models |= _built(source.model().float(), others, examples)
    originals, results = _built(dense, runtimes, examples), []
    for runtime in runtimes:
        print(f"Timing {runtime.name}.", file=sys.stderr)
        results.append(speed.measure_speed(originals[runtime], models[runtime], batches, runtime.name, speed.SECONDS))
    return results


def _built(model: nn.Module, runtimes: list[Runtime], examples: list[Batch]) -> dict[Runtime, nn.Module]:
    """Return the model in each runtime. Those that open a graph share one export."""
    of_graphs = [runtime for runtime in runtimes if isinstance(runtime, GraphRuntime)]
    models = {runtime: runtime.build(model) for runtime in runtimes if runtime not in of_graphs}
    if of_graphs:
        with exported(model, examples, is_checked=False) as folder:
            models |= {runtime: runtime.open(folder, getattr(model, "config", None)) for runtime in of_graphs}
    return models


def _runtimes(asked: list[str] | None, possible: list[Runtime]) -> list[Runtime]:
    """Return the runtimes that were asked for, or else those that are installed."""
    found = []
    for runtime in [RUNTIMES[name] for name in dict.fromkeys(asked)] if asked else possible:
        try:
            runtime.check_installed()
            found.append(runtime)
        except OBCError as error:
            if asked or (runtime == possible[-1] and not found):
                raise
            warn(f"{runtime.name} is not timed. {error}")
    return found


def _batches(args: Namespace, options: DataOptions, dense: nn.Module) -> tuple[list[Batch], list[Batch]]:
    """Return the batches to time, and those to trace an export with."""
    if not args.dataset:
        batch = made_up_batch(dense, options.batch_size or _MADE_UP_SAMPLES, options.max_length or _MADE_UP_TOKENS)
        return [batch], [batch]
    processor = load_processor(args.model, dense)
    data = read_calibration_data(open_source(args.dataset, args.split), dense, processor, options)
    return speed.batches_to_time(dense, data, options.batch_size), spaced(data.unpadded, 3)
