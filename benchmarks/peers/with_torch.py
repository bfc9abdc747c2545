"""torch's own static int8 for a ResNet. It runs on oneDNN, with bytes between the layers and fused skips."""

import copy

import torch
from torch import nn
from torch.ao.quantization import backend_config, get_default_qconfig_mapping, quantize_fx


def convert(task, folder):
    torch.backends.quantized.engine = "onednn"
    model, batches = copy.deepcopy(task.dense), [batch["pixel_values"] for batch in task.calibration_batches()]
    net, backend = model.resnet, {"backend_config": backend_config.get_onednn_backend_config()}
    parts = nn.Sequential(*net.embedder.children(), *net.encoder.stages, net.pooler, model.classifier).eval()
    observed = quantize_fx.prepare_fx(parts, get_default_qconfig_mapping("onednn"), (batches[0],), **backend)
    for batch in batches:
        observed(batch)
    torch.jit.trace(quantize_fx.convert_fx(observed, **backend), batches[0]).save(folder / "model.pt")


def opened(task, folder):
    torch.backends.quantized.engine = "onednn"
    model = torch.jit.freeze(torch.jit.load(folder / "model.pt").eval())
    return lambda pixel_values: {"logits": model(pixel_values.contiguous(memory_format=torch.channels_last))}
