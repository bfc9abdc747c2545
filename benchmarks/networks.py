"""ResNet-20, ResNet-18 and YOLOv5n, under the names that their published weights have."""

import torch
import torch.nn.functional as F
from torch import nn


class BasicBlock(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.extra = outputs - inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, 2 if self.extra else 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)

    def shortcut(self, x):
        half = self.extra // 2
        return F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, half, half)) if half else x

    def forward(self, x):
        return F.relu(self.bn2(self.conv2(F.relu(self.bn1(self.conv1(x))))) + self.shortcut(x))


class ResNet20(nn.Module):
    """He et al. 2015, section 4.2."""

    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(BasicBlock(inputs, width), BasicBlock(width, width), BasicBlock(width, width))
            for inputs, width in ((16, 16), (16, 32), (32, 64))
        )
        self.linear = nn.Linear(64, 10)

    def forward(self, x):
        x = F.relu(self.bn1(self.conv1(x)))
        return self.linear(self.layer3(self.layer2(self.layer1(x))).mean((2, 3)))


class ProjectingBlock(BasicBlock):
    """Where the width grows, its shortcut is a 1 × 1 convolution."""

    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        projection = nn.Conv2d(inputs, outputs, 1, 2, bias=False), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential(*projection) if self.extra else nn.Identity()

    def shortcut(self, x):
        return self.downsample(x)


class ResNet18(nn.Module):
    """He et al. 2015, section 4.1."""

    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        self.pool = nn.Sequential(nn.ReLU(), nn.MaxPool2d(3, 2, 1))
        self.layer1, self.layer2, self.layer3, self.layer4 = (
            nn.Sequential(ProjectingBlock(inputs, width), ProjectingBlock(width, width))
            for inputs, width in ((64, 64), (64, 128), (128, 256), (256, 512))
        )
        self.fc = nn.Linear(512, 1000)

    def forward(self, pixel_values):
        x = self.pool(self.bn1(self.conv1(pixel_values)))
        x = self.layer4(self.layer3(self.layer2(self.layer1(x))))
        return {"logits": self.fc(x.mean((2, 3)))}


class Conv(nn.Module):
    def __init__(self, inputs, outputs, kernel=1, stride=1):
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, kernel, stride, (kernel - 1) // 2, bias=False)
        self.bn = nn.BatchNorm2d(outputs, eps=1e-3)

    def forward(self, x):
        return F.silu(self.bn(self.conv(x)))


class Bottleneck(nn.Module):
    def __init__(self, width, residual):
        super().__init__()
        self.cv1, self.cv2, self.residual = Conv(width, width), Conv(width, width, 3), residual

    def forward(self, x):
        y = self.cv2(self.cv1(x))
        return x + y if self.residual else y


class C3(nn.Module):
    def __init__(self, inputs, outputs, count, residual):
        super().__init__()
        half = outputs // 2
        self.cv1, self.cv2, self.cv3 = Conv(inputs, half), Conv(inputs, half), Conv(outputs, outputs)
        self.m = nn.Sequential(*(Bottleneck(half, residual) for _ in range(count)))

    def forward(self, x):
        return self.cv3(torch.cat([self.m(self.cv1(x)), self.cv2(x)], 1))


class SPPF(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.cv1, self.cv2 = Conv(width, width // 2), Conv(2 * width, width)

    def forward(self, x):
        maps = [self.cv1(x)]
        for _ in range(3):
            maps.append(F.max_pool2d(maps[-1], 5, 1, 2))
        return self.cv2(torch.cat(maps, 1))


class Concat(nn.Module):
    def forward(self, maps):
        return torch.cat(maps, 1)


class Detect(nn.Module):
    """Returns each stride's raw map. `detection.py` turns those into boxes."""

    def __init__(self, *widths):
        super().__init__()
        self.m = nn.ModuleList(nn.Conv2d(width, 255, 1) for width in widths)
        self.register_buffer("anchors", torch.zeros(3, 3, 2))

    def forward(self, maps):
        return [conv(x) for conv, x in zip(self.m, maps, strict=True)]


class YOLOv5(nn.Module):
    def __init__(self, layers):
        super().__init__()
        kinds = {kind.__name__: kind for kind in (Conv, C3, SPPF, Concat, Detect)}
        kinds["Upsample"] = lambda: nn.Upsample(scale_factor=2)
        self.model = nn.ModuleList(kinds[layer["kind"]](*layer["args"]) for layer in layers)
        self.sources = [layer["src"] for layer in layers]

    def forward(self, x):
        outputs = []
        for module, source in zip(self.model, self.sources, strict=True):
            if outputs:
                x = outputs[source] if isinstance(source, int) else [outputs[index] for index in source]
            outputs.append(module(x))
        return outputs[-1]
