"""From the graph of a forward pass to candidate blocks. They have yet to be proven."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..batches.batch import Batch
from ..layers.kinds import Convolution, Layer, Transposed, layers_in
from .block import Block, Size, Slice, Unit
from .graph import Graph, Upstream, recorded
from .shapes import changes_of

# Attributes that may count heads or their width, and those among them that surely do not.
_SIZE_NAMES = re.compile(r"head|dim|size|width|group|channels|features|units")
_OTHER_NAMES = re.compile(
    r"idx|index|layer|window|max|bucket|chunk|kernel|rotary|rope|[kv]dim|(?<!all_)head_(dim|size)$"
)
Refusals = dict[Layer, tuple[Unit, str]]  # why a consumer's units cannot be removed


def find_blocks(model: nn.Module, layers: Sequence[Layer], batch: Batch) -> tuple[list[list[Block]], Refusals]:
    """Return, for each block in the order in which they run, the ways in which it might be cut."""
    names = {module: name for name, module in model.named_modules()}
    owners = {x: (module, key) for module in names for key, x in module.named_parameters(recurse=False)}
    opened = {module.out_proj: module for module in names if isinstance(module, nn.MultiheadAttention)}
    candidates, refusals = list[list[Block]](), Refusals()
    unit: Unit | None
    with recorded(model, layers, batch) as graph:
        for consumer, upstream in graph.upstream.items():
            if consumer.module in opened:
                attention = opened[consumer.module]
                ways = _torch_attention(attention, names[attention], consumer, upstream.products / batch.size)
                unit, obstacle = Unit.HEAD, None if ways else "its attention has extra keys of its own"
            else:
                unit = _unit_of(consumer, upstream, graph)
                if unit is None:
                    continue
                obstacle = _obstacle(consumer, upstream, graph)
                ways = [] if obstacle else list(_ways(unit, consumer, upstream, graph, owners, model, batch.size))
            if ways:
                candidates.append(ways)
            else:
                refusals[consumer] = unit, obstacle or f"its {unit} are not computed apart from each other"
    return candidates, refusals


def _unit_of(consumer: Layer, upstream: Upstream, graph: Graph) -> Unit | None:
    """Return what kind of block ends in this layer. One that reads a residual stream ends none."""
    producers = list(upstream.outputs)
    if not producers or any(isinstance(x, Convolution) != isinstance(consumer, Convolution) for x in producers):
        return None
    if upstream.has_softmax and upstream.head_size and not isinstance(consumer, Convolution):
        return Unit.HEAD
    if any(graph.readers[producer] > 1 for producer in producers) or len(producers) > 2 or consumer in producers:
        return None
    if any(isinstance(x, nn.Parameter) and x.ndim == 2 and min(x.shape) > 1 for x in upstream.tensors):
        return None  # an embedding
    return Unit.CHANNEL if isinstance(consumer, Convolution) else Unit.NEURON


def _obstacle(consumer: Layer, upstream: Upstream, graph: Graph) -> str | None:
    layers = (*upstream.outputs, consumer)
    if any(graph.readers[producer] > 1 for producer in upstream.outputs):
        return "what feeds it is used elsewhere too"
    if any(layer.shape[0] > 1 for layer in layers):
        return "it has a grouped convolution"
    if any("padding" in changes_of(layer.module) for layer in layers):
        return "its heads were removed once already, by padding"
    return None


def _ways(
    unit: Unit,
    consumer: Layer,
    upstream: Upstream,
    graph: Graph,
    owners: dict[Tensor, tuple[nn.Module, str]],
    model: nn.Module,
    samples: int,
) -> Iterator[Block]:
    producers = tuple(layer for layer in graph.upstream if layer in upstream.outputs)
    name = common_name([layer.name for layer in (*producers, consumer)])
    own = {x: owners[x] for x in upstream.tensors if x in owners and graph.readers[x] == 1}
    width = consumer.module.in_channels if isinstance(consumer, Convolution) else consumer.shape[2]
    if unit != Unit.HEAD:
        is_per_pixel = unit == Unit.NEURON and upstream.inputs[0].ndim == 4
        yield from _neuron_ways(
            Block(name, unit, width, consumer, producers, (), is_per_pixel=is_per_pixel), own, model.get_submodule(name)
        )
        return
    count, rest = divmod(width, upstream.head_size)
    if rest or count < 2:
        return
    block = _with_head_slices(Block(name, unit, count, consumer, producers, ()), upstream, own)
    if block is not None:
        block = replace(block, products=upstream.products / samples)
        sizes = _sizes(model.get_submodule(name), block)
        choices = [sizes, *(sizes[:index] + sizes[index + 1 :] for index in range(len(sizes)))]
        choices += [tuple(size for size in sizes if re.search("head|group", size.name))]
        yield from (replace(block, sizes=choice) for choice in dict.fromkeys(choices))
        yield block.padded()


def _neuron_ways(block: Block, own: dict[Tensor, tuple[nn.Module, str]], around: nn.Module) -> Iterator[Block]:
    """Every tensor on the way that is as long as the units, or twice that for a gate, goes with them."""
    count = block.count
    if count < 2 or any(layer.shape[1] not in (count, 2 * count) for layer in block.producers):
        return
    modules = [*(module for module, _ in own.values()), *around.modules()]
    # A batch norm may have statistics and no parameters. One that is not on the way fails the proof.
    plain = [x for x in modules if isinstance(x, nn.modules.batchnorm._NormBase) and x.weight is None]
    between = [(module, name) for module, name in own.values()]
    between += [(x, name) for x in dict.fromkeys([*(x for x, _ in between), *plain]) for name in x._buffers]
    places = [place for layer in block.producers for place in _output_axes(layer)]
    for module, name in between:
        shape = getattr(getattr(module, name), "shape", ())
        places += [(module, name, axis) for axis, size in enumerate(shape) if size in (count, 2 * count)][:1]

    is_gated = any(layer.shape[1] == 2 * count for layer in block.producers)
    for interleaved in (False, True)[: 1 + is_gated]:
        slices = []
        for module, name, axis in places:
            entries = torch.arange(getattr(module, name).shape[axis])
            units = entries * count // len(entries) if interleaved else entries % count
            slices.append(Slice(module, name, axis, units, units))
        yield replace(block, slices=tuple(slices))


def _output_axes(layer: Layer) -> list[tuple[nn.Module, str, int]]:
    weight = layer.module, layer.attribute, int(isinstance(layer, Transposed))
    return [weight, (layer.module, layer.bias_name, 0)] if layer.bias_name else [weight]


def _with_head_slices(block: Block, upstream: Upstream, own: dict[Tensor, tuple[nn.Module, str]]) -> Block | None:
    """Send a gradient back from each head alone. An entry serves the heads whose gradients reach it."""
    leaves = [leaf for layer in block.producers for leaf in upstream.outputs[layer]]
    sources, generator = [*leaves, *own], torch.Generator().manual_seed(0)
    noise = [torch.randn(x.shape, generator=generator).to(x) for x in upstream.inputs]
    head_of = torch.arange(block.consumer.shape[2]) // upstream.head_size
    reached: dict[Tensor, list[Tensor]] = {source: [] for source in sources}
    for head in range(block.count):
        cotangents = [x * (head_of == head).to(x) for x in noise]
        gradients = torch.autograd.grad(upstream.inputs, sources, cotangents, retain_graph=True)
        for source, gradient in zip(sources, gradients, strict=True):
            reached[source].append((gradient != 0).cpu())

    slices = []
    for layer in block.producers:
        served = torch.stack([torch.stack(reached[x]).flatten(1, -2).any(1) for x in upstream.outputs[layer]]).any(0)
        if not served.any(0).all():
            return None
        slices += [Slice(*place, *_runs(served)) for place in _output_axes(layer)]
    for tensor, (module, name) in own.items():
        by_head = torch.stack(reached[tensor])
        for axis in range(tensor.ndim):  # a norm that all heads share has no such axis, and stays
            served = by_head.movedim(axis + 1, 1).reshape(block.count, tensor.shape[axis], -1).any(2)
            if served.any(0).all() and not served.all(0).any():
                slices.append(Slice(module, name, axis, *_runs(served)))
                break

    spans = {int(span) for part in slices for span in (part.last - part.first + 1).unique()}
    shared = spans - {1, block.count}
    if 1 not in spans or len(shared) > 1 or any(block.count % span for span in shared):
        return None
    return replace(block, slices=tuple(slices), groups=block.count // shared.pop() if shared else 0)


def _runs(served: Tensor) -> tuple[Tensor, Tensor]:
    """Return the first and the last head that each entry serves, from `[heads, entries]`."""
    return served.byte().argmax(0), len(served) - 1 - served.flip(0).byte().argmax(0)


def _sizes(around: nn.Module, block: Block) -> tuple[Size, ...]:
    """Return the attributes that seem to count the heads. The proof then tells which of them do."""
    count, head_size = block.count, block.consumer.shape[2] // block.count
    is_single_group = any(((part.last - part.first + 1) == count).any() for part in block.slices)
    sizes = []
    for module in around.modules():
        for name, value in vars(module).items() if next(module.children(), None) else ():
            if type(value) is not int or not _SIZE_NAMES.search(name) or _OTHER_NAMES.search(name):
                continue
            meanings = [(1, 0), (head_size, 0), (3 * head_size, 0)]
            if block.groups:
                of_groups = [(0, 1), (0, head_size), (head_size, 2 * head_size)]
                meanings = [(0, 0)] if "group" in name else meanings + of_groups
            elif "group" in name and not is_single_group:
                continue
            options = (Size(module, name, *meaning) for meaning in meanings)
            sizes += [size for size in options if size.at(count, block.groups) == value][:1]
    return tuple(sizes)


def _torch_attention(attention: nn.MultiheadAttention, name: str, consumer: Layer, products: float) -> list[Block]:
    if attention.bias_k is not None or attention.add_zero_attn or attention.num_heads < 2:
        return []
    producers, slices = tuple(layers_in(name, attention)), []
    for key in (*(layer.attribute for layer in producers), "in_proj_bias"):
        if getattr(attention, key) is not None:
            heads = torch.arange(len(getattr(attention, key))) // attention.head_dim % attention.num_heads
            slices.append(Slice(attention, key, 0, heads, heads))
    sizes = (Size(attention, "num_heads", 1, 0),)
    return [Block(name, Unit.HEAD, attention.num_heads, consumer, producers, tuple(slices), 0, products, sizes)]


def common_name(names: Sequence[str]) -> str:
    """Return the name of the innermost module that holds all of these."""
    parts = []
    for level in zip(*(name.split(".") for name in names), strict=False):
        if len(set(level)) > 1:
            break
        parts.append(level[0])
    return ".".join(parts)
