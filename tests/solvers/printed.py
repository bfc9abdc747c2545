"""The algorithms as the paper prints them: one row, one rank-1 update at a time, in float64."""

import torch


def random_layer(rows, columns, seed=0):
    generator = torch.Generator().manual_seed(seed)
    weight, mixing, x = (
        torch.randn(*shape, generator=generator).double()
        for shape in ((rows, columns), (columns, columns), (columns, 4 * columns))
    )
    x = (torch.eye(columns) + mixing / 3) @ x
    return weight, 2 * x @ x.T / x.shape[1]


def damped(hessian):
    return hessian + 0.01 * hessian.diagonal().mean() * torch.eye(len(hessian))


def rounding_bound(hessian):
    """The relative error that rounding may leave after inverting this matrix and eliminating all its columns."""
    return len(hessian) * float(torch.linalg.cond(hessian)) * torch.finfo(hessian.dtype).eps


def _step(w, inverse, p, target):
    loss = (w[p] - target) ** 2 / inverse[p, p] / 2
    w = w - inverse[:, p] * (w[p] - target) / inverse[p, p]
    w[p] = target
    inverse = inverse - torch.outer(inverse[:, p], inverse[p]) / inverse[p, p]
    inverse[p], inverse[:, p] = 0, 0
    return w, inverse, float(loss)


def prune_row(w, hessian, block=1, n_of_m=None):
    """Each step's block, loss, and the weights after it."""
    inverse, free, steps = torch.linalg.inv(hessian), list(range(len(w) // block)), []
    while True:
        allowed = [p for p in free if not n_of_m or sum(q // n_of_m[1] == p // n_of_m[1] for q in free) > n_of_m[0]]
        if not allowed:
            return steps
        spans = {p: slice(p * block, (p + 1) * block) for p in allowed}
        scores = {p: float(w[s] @ torch.linalg.solve(inverse[s, s], w[s])) for p, s in spans.items()}
        best = min(scores, key=scores.get)
        for p in range(best * block, (best + 1) * block):
            w, inverse, _ = _step(w, inverse, p, 0.0)
        free.remove(best)
        steps.append((best, scores[best] / 2, w))


def prune(weight, hessian, share, block=1):
    """Repeatedly take the cheapest next step of any row."""
    traces, result = [prune_row(row, hessian, block) for row in weight], weight.clone()
    for _ in range(round(share * weight.numel() / block)):
        row = min((r for r in range(len(weight)) if traces[r]), key=lambda r: traces[r][0][1])
        result[row] = traces[row].pop(0)[2]
    return result


def quantize_row(w, hessian, scale, zero, top):
    kept = w != 0
    result, w, scale, zero = w.clone(), w[kept], scale[kept], zero[kept]
    inverse, free = torch.linalg.inv(hessian[kept][:, kept]), list(range(len(w)))
    while free:
        target = (((w / scale).round() + zero).clamp(0, top) - zero) * scale
        error = (w - target).abs()
        outliers = [p for p in free if error[p] > scale[p] / 2]
        p = (
            max(outliers, key=lambda p: error[p])
            if outliers
            else min(free, key=lambda p: error[p] ** 2 / inverse[p, p])
        )
        w, inverse, _ = _step(w, inverse, p, target[p])
        free.remove(p)
    result[kept] = w
    return result


def nearest_by_brute_force(value, points):
    return points[(points - value).abs().argmin()]


def quantize_row_to_points(w, hessian, points, reach):
    """OBQ, where weight `p` may take `points[p]`, and is an outlier if it is more than `reach[p]` from them."""
    inverse, free = torch.linalg.inv(hessian), list(range(len(w)))
    while free:
        target = points.gather(1, (points - w[:, None]).abs().argmin(1, keepdim=True))[:, 0]
        error = (w - target).abs()
        p = min(free, key=lambda p: -error[p] if error[p] > reach[p] else error[p] ** 2 / inverse[p, p])
        w, inverse, _ = _step(w, inverse, p, target[p])
        free.remove(p)
    return w


def gptq(weight, hessian, output_hessian, points):
    """Fix one weight at a time, with the OBS update under `G ⊗ H`. Weight `(i, j)` may take `points[i, j]`."""
    columns, rows = (x.diagonal().argsort(descending=True, stable=True).tolist() for x in (hessian, output_hessian))
    order = [i * len(hessian) + j for j in columns for i in rows]
    inverse = torch.kron(torch.linalg.inv(output_hessian).contiguous(), torch.linalg.inv(hessian).contiguous())
    updates = torch.linalg.cholesky(inverse[order][:, order], upper=True)  # GPTQ's form of all the eliminations
    w, points = weight.flatten()[order], points.flatten(0, 1)[order]
    for p, update in enumerate(updates):
        w = w - update / update[p] * (w[p] - nearest_by_brute_force(w[p], points[p]))
    return w[torch.tensor(order).argsort()].view_as(weight)


def relative_loss(weight, result, hessian):
    change = result.double() - weight
    return float(((change @ hessian) * change).sum() / ((weight @ hessian) * weight).sum())
