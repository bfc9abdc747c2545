"""`inspect`."""

import json
from argparse import Namespace

from ..checkpoint.loading import locate, read_folder
from ..config import OBCConfig
from ..report.units import describe_gains, megabytes, table


def run(args: Namespace) -> str:
    folder = locate(args.checkpoint or args.model)
    manifest = read_folder(folder)
    if args.json:
        return json.dumps(manifest, indent=2)
    rows = [["layer", "shape", "sparsity", "bits", "input bits", "loss"]]
    for name, layer in manifest["layers"].items():
        groups, outputs, inputs = layer["shape"]
        sparsity = f"{layer['pattern']} " if "pattern" in layer else ""
        bits = (
            layer.get("number_format", layer["bits"]),
            layer.get("activation", {}).get("bits"),
            layer.get("relative_loss"),
        )
        rows.append(
            [name, f"{groups * outputs}x{inputs}", f"{sparsity}{layer['sparsity']:.1%}", *(str(x or "-") for x in bits)]
        )
    size = sum((folder / name).stat().st_size for name in manifest["files"])
    lines = [
        f"Format: {manifest['format']}, version {manifest['format_version']}, {megabytes(size)} of weights.",
        f"Settings: {OBCConfig.from_dict(manifest['config'])!r}",
        "Reduction: " + ", ".join(f"{factor:.2f}x {name}" for name, factor in manifest["reduction"].items()),
        *describe_gains(manifest | {"size": {}}),
        *(f"Score: {name} = {score:.5g}" for name, score in manifest["scores"].items()),
    ]
    return "\n".join([*table(rows), "", *lines])
