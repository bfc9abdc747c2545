"""The tables that `benchmarks.models` fills."""

from .common import for_this_machine, publish
from .pretrained import PRETRAINED

CLOSENESSES = ("0.99", "0.97")


def publish_tables(cells, rows):
    """`rows` are each model's settings."""
    found = {name: {x: cells[f"{name} {x}"] for x in rows[name] if f"{name} {x}" in cells} for name in PRETRAINED}
    originals = {name: cells[f"{name} original"] for name, own in found.items() if own}
    publish(for_this_machine("scores"), list(scores({name: found[name] for name in originals}, originals)))
    granted = {name: {x: cell for x, cell in found[name].items() if "at_most" not in cell} for name in originals}
    for table in (against_plain, closenesses, costs):
        publish(for_this_machine(table.__name__), list(table(granted, originals)))


def scores(found, originals):
    yield ["Model", "Setting", "Speed", "Score", "Closeness", "File"]
    for name, own in found.items():
        task, dense = PRETRAINED[name], originals[name]
        yield [linked(task), "original", "1×", f"{dense['score']:.2f} {task.metric}", "", megabytes(dense)]
        for setting, cell in own.items():
            if "at_most" in cell:
                yield ["", setting, f"refused, for at most {cell['at_most']:.2f}×", "", "", ""]
                continue
            speed = f"{cell['speed']:.2f}×" + (f" ({cell['reported']:.2f}×)" if cell.get("reported") else "")
            quality = f"{cell['score']:.2f}", described(cell["closeness"])
            missed = ", missed" * bool(cell.get("warning"))
            yield ["", setting + missed, speed, *quality, megabytes(cell)]


def against_plain(found, _):
    yield ["Model", "Plain rounding's distance", "Ours, as a share of that"]
    for name, own in found.items():
        if "plain" in (cell := own.get("int8", {})):
            ours, plain = (x["kl"] if "kl" in x else 1 - x["cosine"] for x in (cell["closeness"], cell["plain"]))
            yield [PRETRAINED[name].title, f"{plain:.2g}", f"{ours / plain:.2f}"]


def closenesses(found, originals):
    yield ["Model", "Asked for", "Stated", "On the test data", "Time against a fixed factor", "The original's doubt"]
    for name, own in found.items():
        doubts = originals[name].get("doubts")
        doubts = "{:.1%} of the calibration data, {:.1%} of the test data".format(*doubts) if doubts else ""
        for setting in filter(own.__contains__, CLOSENESSES):
            cell = own[setting]
            stated = "{:.4f} to {:.4f}".format(*cell["interval"])
            tested = cell["closeness"].get("cosine") or cell["closeness"]["agreement"]
            is_first = setting == CLOSENESSES[0]
            title = PRETRAINED[name].title * is_first
            time = against_a_factor(cell, own)
            yield [title, setting, stated, f"{tested:.4f}", time, doubts * is_first]


def against_a_factor(cell, own):
    """Compare in yardsticks, and with a run that had as much to reuse if there is one."""
    factors = [own[x] for x in ("1.2×", "2×", "3×") if x in own]
    alike = [x for x in factors if x["is_further"] == cell["is_further"]] or factors
    return f"{yardsticks(cell) / yardsticks(alike[-1]):.2f}×" if alike else ""


def costs(found, _):
    yield ["Model", "Setting", "Time", "In yardsticks", "Memory", "Its estimate"]
    for name, own in found.items():
        for index, (setting, cell) in enumerate(own.items()):
            title, further = PRETRAINED[name].title * (index == 0), ", further" * cell["is_further"]
            taken = f"{cell['seconds']:.0f} s", f"{yardsticks(cell):.1f}", f"{cell['memory'] / 1e9:.1f} GB"
            yield [title, setting + further, *taken, ", ".join(cell["estimate"])]


def linked(task):
    return f"[{task.title}](https://huggingface.co/{task.name})"


def megabytes(cell):
    return f"{cell['file'] / 1e6:.0f} MB"


def yardsticks(cell):
    return cell["seconds"] / cell["yardstick"]


def described(close):
    return f"cosine {close['cosine']:.4f}" if "cosine" in close else f"{close['agreement']:.1%}, KL {close['kl']:.2g}"
