"""`compress` and `sweep`."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from ..checkpoint import hub
from ..checkpoint.exports import EXPORTS, export_named
from ..checkpoint.history import History
from ..compressor import Compressor
from ..config import OBCConfig
from ..data.sources import open_source
from ..distributed import ProcessGroup
from ..errors import OBCError
from ..report.units import table
from ..runtimes import RUNTIMES
from ..storage.atomic import check_writable, user_path
from ..tradeoff import sweep
from . import evaluate
from .devices import place
from .settings import USUAL_BUDGET, config_from

_OPTIONS = ("num_samples", "batch_size", "max_length", "columns", "augment", "seed", "memory_limit")


def run(args: Namespace) -> str:
    config = config_from(args, args.reduction)
    if config == OBCConfig() and (scheme := EXPORTS[args.format or "packed"].usual_scheme):
        config = OBCConfig(scheme=scheme)
        print(f"No setting was given, so this takes --scheme {scheme}.", file=sys.stderr)
    elif config == OBCConfig():
        config = OBCConfig(budget=USUAL_BUDGET)
        print(
            "No setting was given, so this looks for the fastest frozen model that stays 99% close to the original, "
            "as --runtime frozen --closeness 0.99 would.",
            file=sys.stderr,
        )
    runtime = config.budget and config.budget.runtime
    args.format = args.format or RUNTIMES[runtime or "torch"].format
    _check_destinations(args)
    compressor, data, options = _prepared(args, config)
    compressor.check_format(args.format)
    if args.dry_run:
        return compressor.estimate(data, **options)

    if args.push_to_hub:
        target = hub.HubTarget(args.push_to_hub, args.private or None, overwrite=args.overwrite)
        history = History.before(compressor.model, {})
        ProcessGroup.launched().on_main(partial(hub.check_target, target, history, args.format))

    if args.output:
        compressor._rejected_in = user_path(args.output)
    report = compressor.compress(data, **options, force=args.force)
    lines = [str(report)]
    try:
        if args.output:
            is_rejected = report.warning and not args.force  # and so not worth an export
            _save(compressor, args.output, "packed" if is_rejected else args.format, args.overwrite)
            lines.append(f"Saved to {args.output}.")
    finally:
        if args.report:
            report.save_html(args.report, overwrite=args.overwrite)
    if args.push_to_hub:
        private = args.private or None
        url = compressor.push_to_hub(args.push_to_hub, args.format, private=private, overwrite=args.overwrite)
        lines.append(f"Pushed to {url}.")
    return "\n".join(lines)


def run_sweep(args: Namespace) -> str:
    config = config_from(args, args.reductions[0])
    _check_page(args, "--plot", user_path(args.plot))
    compressor, data, options = _prepared(args, config)
    scorer = None
    if args.eval_dataset:
        task, rows = evaluate.task_of(compressor.model), open_source(args.eval_dataset, "validation")
        scorer = partial(evaluate.headline, task, compressor.processor, rows, args)
    points = sweep(
        compressor, data, args.reductions, evaluate=scorer, plot=args.plot, overwrite=args.overwrite, **options
    )
    numbers = [[f"{point.asked:g}x", f"{point.reached:.2f}x", f"{point.score:.5g}"] for point in points]
    return "\n".join(
        [*table([["asked", "reached", "score" if scorer else "divergence"], *numbers]), f"Plotted in {args.plot}."]
    )


def _check_destinations(args: Namespace) -> None:
    if not (args.output or args.push_to_hub or args.dry_run):
        raise OBCError("The result would be thrown away. Pass --output FOLDER or --push-to-hub REPO_ID.")
    export_named(args.format)
    if args.output:
        check_writable(user_path(args.output), "the checkpoint")
    if args.report:
        _check_page(args, "--report", user_path(args.report))
    if args.push_to_hub:
        hub.HubTarget(args.push_to_hub)


def _check_page(args: Namespace, flag: str, path: Path) -> None:
    """Refuse a report or a plot that would take the place of an input, or of a part of the checkpoint."""
    if path.is_dir():
        raise OBCError(f"{flag} needs a file name, and {path} is a folder.")
    for name in ("dataset", "eval_dataset", "config", "timings", "model", "output"):
        other = user_path(vars(args)[name]).resolve() if vars(args).get(name) else None
        is_same = other == path.resolve() or (other and other.exists() and path.exists() and other.samefile(path))
        is_part = other in path.resolve().parents and path.suffix.lower() not in (".html", ".htm", ".svg")
        if is_same or (
            is_part and (path.exists() or path.suffix in (".json", ".safetensors", ".onnx", ".xml", ".bin"))
        ):
            raise OBCError(f"{flag} {path} would take the place of --{name.replace('_', '-')}. Choose another file.")
    check_writable(path.parent, f"the file of {flag}")


def _prepared(args: Namespace, config: OBCConfig) -> tuple[Compressor, Any, dict[str, Any]]:
    data = open_source(args.dataset, args.split) if args.dataset else None
    places = {"device": args.device, "work_dir": args.work_dir, "device_map": args.device_map, "dtype": args.dtype}
    compressor = Compressor.from_pretrained(args.model, config, **places)
    if not args.device and not args.device_map:
        compressor._device = place(compressor.model)
    return compressor, data, {name: getattr(args, name) for name in _OPTIONS}


def _save(compressor: Compressor, folder: str, format: str, overwrite: bool) -> None:
    """Save the result. If an export fails, save it packed, since the process is about to end."""
    try:
        compressor.save_pretrained(folder, format, overwrite=overwrite)
    except OBCError as error:
        if format == "packed":
            raise
        rescue = Path(folder) / "packed"
        compressor.save_pretrained(rescue)
        raise OBCError(
            f"{error} So that the work is not lost, it is saved in the packed format in {rescue}."
        ) from error
