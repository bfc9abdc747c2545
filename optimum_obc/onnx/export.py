"""The ONNX format: our own codes and grids, checked against the torch model."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from ..calibration.closeness import relative_error
from ..data.batch import Batch
from ..errors import OBCError, first_line, listed, warn
from ..layers.calls import observable
from ..layers.edits import EditLog
from ..layers.state import compressed_layers, matrix_of, set_state
from .graph import FlatModel, in_float32, to_graph
from .nodes import LayerSpec, has_nodes
from .session import runner

FILE = "model.onnx"
_MOST_INLINE = 1 << 30
_HEADROOM = 0.1  # of the range of a convolution's output that the examples show, on each side


def write(model: nn.Module, examples: Sequence[Batch], folder: Path) -> None:
    if not examples:
        raise OBCError('format="onnx" needs example inputs, so save from the Compressor that ran compress(data).')
    model, example = in_float32(model), examples[len(examples) // 2]
    with observable(model):
        states = {
            x: state for x, state in compressed_layers(model).items() if state.header.bits or state.header.activation
        }
        if floats := [layer.name for layer in states if not has_nodes(layer)]:
            warn(f"In ONNX these layers keep their values, but are stored and run as floats: {listed(floats)}.")
        specs = [
            LayerSpec(x, matrix_of(x, state), state.header.activation) for x, state in states.items() if has_nodes(x)
        ]
        specs = _with_output_ranges(model, specs, examples)
        flat = FlatModel(model, example)
        graph = to_graph(flat, example, specs)
        is_large = sum(len(tensor.raw_data) for tensor in graph.graph.initializer) > _MOST_INLINE
        onnx.save(graph, folder / FILE, save_as_external_data=is_large, location=f"{FILE}.data")
        batches = list(dict.fromkeys([example, examples[-1]]))
        for batch, actual in zip(batches, _exported_outputs(flat, batches, folder / FILE), strict=True):
            _check(flat, batch, specs, actual)


def _with_output_ranges(model: nn.Module, specs: list[LayerSpec], examples: Sequence[Batch]) -> list[LayerSpec]:
    seen: dict[int, list[Tensor]] = {index: [] for index, spec in enumerate(specs) if spec.is_integer_convolution}

    def note(index: int, _: Any, __: Any, output: Tensor) -> None:
        seen[index] += specs[index].layer.output_rows(output).aminmax(dim=0)

    with ExitStack() as stack:
        for index in seen:
            stack.enter_context(specs[index].layer.module.register_forward_hook(partial(note, index)))
        for batch in examples if seen else []:
            batch.run(model)
    result = list(specs)
    for index, extremes in seen.items():
        if extremes:
            low, high = torch.stack(extremes).aminmax(dim=0)
            margin = _HEADROOM * (high - low)
            result[index] = replace(specs[index], output_range=(low - margin, high + margin))
    return result


def _exported_outputs(flat: FlatModel, batches: list[Batch], path: Path) -> list[list[Tensor]]:
    try:
        run = runner(str(path))
        return [run(dict(zip(flat.input_names, flat.inputs(batch), strict=True))) for batch in batches]
    except Exception as error:  # onnxruntime's errors have no common base
        raise OBCError(
            f"onnxruntime cannot run the exported model ({first_line(error)}). Use another format."
        ) from error


def _check(flat: FlatModel, batch: Batch, specs: list[LayerSpec], actual: list[Tensor]) -> None:
    """Refuse outputs that differ from torch's. An activation may round either way, which widens the tolerance."""
    expected, edits = flat(*flat.inputs(batch)), EditLog()
    with edits.trial():
        for layer in compressed_layers(flat.model):
            set_state(layer, None, edits)
        unrounded = flat(*flat.inputs(batch))
    floor = 0.08 if any(spec.output_range for spec in specs) else 0.02
    for name, theirs, ours, smooth in zip(flat.output_names, actual, expected, unrounded, strict=True):
        difference, noise = (
            float(relative_error(x, ours)) ** 0.5 if x.shape == ours.shape else torch.inf for x in (theirs, smooth)
        )
        if ours.is_floating_point() and not difference <= floor + 2 * noise:
            raise OBCError(f"In onnxruntime, {name} differs from torch's by {difference:.1%}. Use another format.")
