"""What each rank runs in test_distributed.py. With one process, it gives the results to compare with."""

import json
import os
import sys
from pathlib import Path

import torch

from optimum_obc import Budget, OBCError, load
from optimum_obc.fitting import layer
from optimum_obc.solvers import admm, exact

from . import tiny

MODES = {
    "paper": tiny.PAPER | {"sparsity": 0.6, "bits": 4},
    "layer": {"bits": 3, "objective": "layer"},
    "defaults": {"sparsity": "2:4", "activation_bits": 8},
    "fast": {"method": "fast", "sparsity": 0.5, "block_size": 4, "bits": 8, "ffn_sparsity": 0.5},
    "budget": {"budget": Budget("flops", 2), "method": "exact"},
    "scheme": {"scheme": "NVFP4A16"},
    "tuning": {"sparsity": 0.7, "tuning_steps": 5},
}


def main(folder, fatal=None):
    rank, counts = os.environ.get("RANK", "0"), {"rows": 0, "passes": 0, "solves": 0}

    def counting(name, function, amount=lambda *_: 1):
        def counted(*arguments):
            counts[name] += amount(*arguments)
            if name == "solves" and counts[name] == fatal and rank == "1":
                os._exit(9)
            return function(*arguments)

        return counted

    exact._run = counting("rows", exact._run, lambda task: len(task.weight))
    layer.solve = counting("solves", layer.solve)
    results = {}
    for mode, settings in MODES.items():
        torch.manual_seed(0)
        model, data = tiny.bert(layers=1).double(), tiny.tokens(24, 2)
        model.register_forward_pre_hook(counting("passes", lambda *_: None))
        compressor, report = tiny.compressed(model, data, work_dir=folder / "work", **settings)
        compressor.save_pretrained(folder / mode)
        assert tiny.same_weights(load(folder / mode), compressor.model)
        results[mode] = [record.relative_loss for record in report.layers.values()]
    (folder / f"{rank}.json").write_text(json.dumps({"losses": results, **counts}))


if __name__ == "__main__":
    admm.STEPS = dict.fromkeys(admm.STEPS, tiny.ADMM_STEPS)
    try:
        main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
    except OBCError as error:
        sys.exit(str(error))
