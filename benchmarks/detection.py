"""From YOLOv5's raw maps to mAP@0.5."""

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image

SIDE, CONFIDENCE, NMS_IOU, MOST_BOXES = 640, 0.001, 0.6, 300


def letterboxed(path):
    """The image with its long side at 640, padded with grey at the right and bottom, and its size before that."""
    image = Image.open(path).convert("RGB")
    width, height = (round(side * SIDE / max(image.size)) for side in image.size)
    pixels = torch.from_numpy(np.array(image.resize((width, height), Image.Resampling.BILINEAR))).permute(2, 0, 1)
    return F.pad(pixels, (0, -width % 32, 0, -height % 32), value=114)[None] / 255, (width, height)


def corners(boxes):
    return torch.cat([boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2], 1)


def overlaps(a, b):
    shared = (torch.minimum(a[:, None, 2:], b[:, 2:]) - torch.maximum(a[:, None, :2], b[:, :2])).clamp(min=0).prod(2)
    return shared / ((a[:, 2:] - a[:, :2]).prod(1)[:, None] + (b[:, 2:] - b[:, :2]).prod(1) - shared + 1e-9)


def detections(maps, anchors):
    """Boxes, confidences and classes for one image, after suppression, the most confident first."""
    rows = []
    for raw, sizes, stride in zip(maps, anchors, (8, 16, 32), strict=True):
        s = raw[0].unflatten(0, (3, 85)).permute(0, 2, 3, 1).sigmoid()
        cells = torch.stack(torch.meshgrid(torch.arange(s.shape[2]), torch.arange(s.shape[1]), indexing="xy"), -1)
        centres, extents = (
            (2 * s[..., :2] - 0.5 + cells) * stride,
            (2 * s[..., 2:4]) ** 2 * sizes[:, None, None] * stride,
        )
        rows.append(torch.cat([centres, extents, s[..., 4:]], -1)[s[..., 4] > CONFIDENCE])
    rows = torch.cat(rows)
    scores = (rows[:, 5:] * rows[:, 4:5]).flatten()
    scores, places = scores.topk(min(3000, int((scores > CONFIDENCE).sum())))
    boxes, classes = corners(rows[places // 80, :4]), places % 80
    apart = boxes + 4 * SIDE * classes[:, None]  # so that only boxes of one class overlap
    alive, kept = torch.arange(len(boxes)), []
    while len(alive) and len(kept) < MOST_BOXES:
        kept.append(int(alive[0]))
        alive = alive[1:][overlaps(apart[alive[:1]], apart[alive[1:]])[0] <= NMS_IOU]
    return boxes[kept], scores[kept], classes[kept]


def mean_average_precision(model, images):
    """`images` are (pixels, size, row) triples. The average is over 101 recalls, then over classes."""
    found, truths = [], []
    for pixels, size, row in images:
        boxes, scores, classes = detections(model(pixels), model.model[-1].anchors)
        labels, extent = torch.tensor(row["labels"], dtype=torch.long), torch.tensor(size * 2)
        targets = corners(torch.tensor(row["boxes_cxcywh"]).view(-1, 4) * extent)
        ious = (overlaps(boxes.clamp(min=0).minimum(extent), targets) * (classes[:, None] == labels)).numpy()
        for index, (score, label) in enumerate(zip(scores.tolist(), classes.tolist(), strict=True)):
            is_hit = len(labels) > 0 and ious[index].max() >= 0.5
            if is_hit:
                ious[:, ious[index].argmax()] = 0
            found.append((score, label, is_hit))
        truths += row["labels"]
    found.sort(reverse=True)
    averages = []
    for label in set(truths):
        hits = np.cumsum([is_hit for _, other, is_hit in found if other == label])
        precision = np.append(np.maximum.accumulate((hits / np.arange(1, len(hits) + 1))[::-1])[::-1], 0)
        averages.append(precision[np.searchsorted(hits / truths.count(label), np.linspace(0, 1, 101))].mean())
    return 100 * float(np.mean(averages))
