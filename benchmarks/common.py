"""What the benchmark commands share: arguments, results that resume, and tables in the docs."""

import argparse
import json
import re
import resource
import sys
import time
from pathlib import Path

import transformers

from optimum_obc.frozen.kernels.forms import best_form

ROOT = Path(__file__).parent.parent
PAPER = {"method": "exact", "sequential": False}


def arguments(description, data=True):
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help="the folder of models and data that docs/benchmarks.md describes")
    return parser


class Results:
    """Each cell is measured once and kept in benchmarks/results. Delete the file to measure anew."""

    def __init__(self, name):
        self.path = ROOT / "benchmarks" / "results" / f"{name}.json"
        self.cells = json.loads(self.path.read_text()) if self.path.exists() else {}

    def cell(self, key, measure):
        if key not in self.cells:
            self.cells[key] = json.loads(json.dumps(measure()), parse_float=lambda text: float(f"{float(text):.5g}"))
            if self.path.exists():  # another command may have added cells meanwhile
                self.cells = json.loads(self.path.read_text()) | self.cells
            print(key, self.cells[key], file=sys.stderr, flush=True)
            lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(self.cells.items()))
            self.path.parent.mkdir(exist_ok=True)
            self.path.with_suffix(".new").write_text("{\n" + ",\n".join(lines) + "\n}\n")
            self.path.with_suffix(".new").replace(self.path)
        return self.cells[key]


def for_this_machine(name):
    """VNNI changes what int8 gains, so a machine that has it gets results and tables of its own."""
    return f"{name}-vnni" if "VNNI" in best_form().name else name


def publish(name, rows):
    """Print a table, and put it between its markers in docs/benchmarks.md, if it has any."""
    lines = [f"| {' | '.join(map(str, row))} |" for row in rows]
    table = "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])
    print(table, end="\n\n")
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page = ROOT / "docs" / "benchmarks.md"
    page.write_text(marked.sub(lambda match: f"{match[1]}{table}\n{match[2]}", page.read_text()))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
