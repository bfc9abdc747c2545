"""The paper's rivals in quantization. AdaRound, AdaQuant and BitSplit take a layer's problem, and BRECQ a model."""

import copy
from dataclasses import replace

import torch
from torch import nn

from optimum_obc.number_formats import Integers
from optimum_obc.solvers.matrix import CompressedMatrix
from optimum_obc.solvers.scales import search_grid

LAYER_STEPS, BLOCK_STEPS, BLOCK_BATCH, BITSPLIT_ROUNDS = 2000, 500, 32, 10


class SoftRounding:
    """A learnt choice between rounding each weight down and up, which a growing penalty makes definite."""

    def __init__(self, weight, grid):
        self.grid, steps = grid, weight / grid.scale
        self.floor = steps.floor()
        self.choice = torch.logit((steps - self.floor + 0.1) / 1.2).requires_grad_()

    def share(self):
        return (1.2 * self.choice.sigmoid() - 0.1).clamp(0, 1)

    def codes(self, share):
        return (self.floor + share + self.grid.zero).clamp(0, 2**self.grid.format.bits - 1)

    def weight(self):
        return self.grid.decode(self.codes(self.share()))

    def penalty(self, progress):
        """Nothing for the first fifth of the steps, then ever sharper."""
        if progress < 0.2:
            return 0
        return (1 - (2 * self.share() - 1).abs().pow(20 - 18 * (progress - 0.2) / 0.8)).mean()

    def final_codes(self):
        return self.codes(self.share().detach().round()).byte()


def _layer_loss(problem, weight):
    """The loss on all the calibration data at once, which the Hessian gives exactly."""
    return problem.curvature.row_losses(weight - problem.weight).sum()


@torch.enable_grad()
def adaround(problem):
    """Nagel et al. 2020."""
    grid = problem.searched_grid(problem.weight)
    rounding, unit = SoftRounding(problem.weight, grid), _layer_loss(problem, grid.decode(grid.encode(problem.weight)))
    optimizer = torch.optim.Adam([rounding.choice], 0.03)
    for step in range(LAYER_STEPS):
        optimizer.zero_grad()
        (_layer_loss(problem, rounding.weight()) / unit + rounding.penalty(step / LAYER_STEPS)).backward()
        optimizer.step()
    return CompressedMatrix(problem.support, rounding.final_codes(), grid)


@torch.enable_grad()
def adaquant(problem):
    """Hubara et al. 2021: weights and scales move freely, and gradients pass straight through the rounding."""
    grid = problem.searched_grid(problem.weight)
    latent, stretch = (problem.weight / grid.scale).requires_grad_(), torch.zeros_like(grid.scale, requires_grad=True)
    optimizer = torch.optim.Adam([{"params": [latent], "lr": 0.003}, {"params": [stretch], "lr": 0.001}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, LAYER_STEPS)
    best = CompressedMatrix(problem.support, grid.encode(problem.weight), grid)
    for _ in range(LAYER_STEPS):
        codes = (latent + (latent.round() - latent).detach() + grid.zero).clamp(0, 2**grid.format.bits - 1)
        tuned = replace(grid, scale=grid.scale * stretch.exp())
        best = problem.best(
            best, CompressedMatrix(problem.support, codes.detach().round().byte(), tuned.map(torch.detach))
        )
        optimizer.zero_grad()
        _layer_loss(problem, tuned.decode(codes)).backward()
        optimizer.step()
        schedule.step()
    return best


def bitsplit(problem):
    """Wang et al. 2020: each bit plane is ternary, and is solved in turn with the scale. The grid is symmetric."""
    weight, hessian, bits = problem.weight[0], problem.curvature.damped[0], problem.level.bits
    grid = search_grid(problem.weight, Integers(bits, True))
    largest = 2 ** (bits - 1) - 1
    start = (weight / grid.scale[0]).round().clamp(-largest, largest)
    planes = [start.sign() * (start.abs() // 2**bit % 2) for bit in range(bits - 1)]
    levels = start.clone()
    for _ in range(BITSPLIT_ROUNDS):
        scale = ((levels @ hessian * weight).sum(1) / (levels @ hessian * levels).sum(1)).nan_to_num(1).clamp(min=1e-8)
        for bit, plane in enumerate(planes):
            for j in range(weight.shape[1]):
                slope = (weight / scale[:, None] - levels) @ hessian[j] / hessian[j, j]
                moved = (plane[:, j] + slope / 2**bit).round().clamp(-1, 1)
                levels[:, j] += (moved - plane[:, j]) * 2**bit
                plane[:, j] = moved
    return CompressedMatrix(
        problem.support, (levels + grid.zero[0]).byte()[None], replace(grid, scale=scale[None, :, None])
    )


def brecq(dense, images, bits):
    """Li et al. 2021, on ResNet-20: AdaRound on a block at a time, with its error weighted by squared gradients."""
    model = copy.deepcopy(dense).requires_grad_(False)
    blocks = [*model.layer1, *model.layer2, *model.layer3]

    def logits(x, first):
        return model.linear(nn.Sequential(*blocks[first:])(x).mean((2, 3)))

    def in_parts(function, x):
        return torch.cat([function(part) for part in x.split(64)])

    ours = theirs = in_parts(lambda x: model.bn1(model.conv1(x)).relu(), images)
    wanted = in_parts(lambda x: logits(x, 0), theirs).softmax(1)
    for index, block in enumerate(blocks):
        theirs, roundings = in_parts(block, theirs), {}
        for name in ("conv1.weight", "conv2.weight"):
            matrix = block.get_parameter(name).flatten(1)
            roundings[name] = SoftRounding(matrix, search_grid(matrix, Integers(bits)))

        def run(x, weights, block=block):
            shaped = {name: weight.view_as(block.get_parameter(name)) for name, weight in weights.items()}
            return torch.func.functional_call(block, shaped, x)

        nearest = {name: x.grid.decode(x.final_codes()) for name, x in roundings.items()}
        importance, unit = [], 0.0
        for x, target, p in zip(ours.split(64), theirs.split(64), wanted.split(64), strict=True):
            output = run(x, nearest).requires_grad_()
            (gradient,) = torch.autograd.grad(-(p * logits(output, index + 1).log_softmax(1)).sum(), output)
            importance.append(gradient.square() / gradient.square().mean() + 1)  # with a floor, like a damping
            unit += float((importance[-1] * (output.detach() - target).square()).sum()) * BLOCK_BATCH / len(ours)
        importance = torch.cat(importance)

        optimizer = torch.optim.Adam([x.choice for x in roundings.values()], 0.1)
        for step in range(BLOCK_STEPS):
            chosen = torch.randint(len(ours), (BLOCK_BATCH,))
            error = run(ours[chosen], {name: x.weight() for name, x in roundings.items()}) - theirs[chosen]
            penalty = sum(x.penalty(step / BLOCK_STEPS) for x in roundings.values()) / 2
            optimizer.zero_grad()
            ((importance[chosen] * error.square()).sum() / unit + penalty).backward()
            optimizer.step()
        for name, x in roundings.items():
            block.get_parameter(name).copy_(x.grid.decode(x.final_codes()).view_as(block.get_parameter(name)))
        ours = in_parts(block, ours)
    return model


BY_LAYER = {"AdaRound": adaround, "AdaQuant": adaquant, "BitSplit": bitsplit}
