"""`export`."""

from argparse import Namespace

from ..checkpoint.exports import export_named
from ..checkpoint.loading import load
from ..checkpoint.processors import load_processor
from ..compressor import Compressor
from ..config import OBCConfig
from ..data.sources import open_source
from ..storage.atomic import check_writable, user_path


def run(args: Namespace) -> str:
    export_named(args.format)
    check_writable(user_path(args.output), "the checkpoint")
    data, model = open_source(args.dataset, "train") if args.dataset else None, load(args.model)
    compressor = Compressor(model, OBCConfig(), processor=load_processor(args.model, model))
    compressor.save_pretrained(args.output, args.format, overwrite=args.overwrite, data=data)
    return f"Saved to {args.output}."
