"""The rival that needs no calibration: weights at their nearest codes, and a range for each token."""

import copy

from optimum_obc.layers.kinds import Convolution, all_layers


def by_token(_, args):
    low, high = args[0].amin(-1, keepdim=True).clamp(max=0), args[0].amax(-1, keepdim=True).clamp(min=0)
    step = ((high - low) / 255).clamp(min=1e-30)
    return (args[0] / step).round() * step


def plainly_rounded(dense, names, bits=7):
    """Return a copy with these Linear layers rounded. Convolutions stay in floats."""
    model, half = copy.deepcopy(dense), 2 ** (bits - 1)
    for layer in all_layers(model):
        if layer.name in names and not isinstance(layer, Convolution):
            weight = layer.matrix()
            step = (weight.amax(2, keepdim=True) / (half - 1)).maximum(weight.amin(2, keepdim=True) / -half)
            layer.parameter.data = layer.from_matrix((weight / step.clamp(min=1e-30)).round() * step).contiguous()
            layer.module.register_forward_pre_hook(by_token)
    return model
