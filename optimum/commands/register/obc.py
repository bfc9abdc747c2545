"""`optimum-cli obc`. This holds only the flags, and imports nothing heavy, so that `--help` answers at once."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from typing import Any

from optimum.commands.base import BaseOptimumCLICommand, CommandInfo

_FORMATS = ["packed", "dense", "compressed-tensors", "gguf", "onnx", "openvino"]
_RUNTIMES = ["torch", "frozen", "onnxruntime", "openvino"]
_DATASET = "a Hub id, a text, CSV, JSON, Parquet or Excel file, or a folder of images, sounds or documents"


def _add_model_and_data(parser: ArgumentParser, split: str, needs_data: bool = True) -> None:
    parser.add_argument("--model", "-m", required=True, help="a folder or a Hub id")
    parser.add_argument("--dataset", "-d", required=needs_data, help=_DATASET)
    parser.add_argument("--split", default=split, help="of a Hub dataset or a folder (default: %(default)s)")
    parser.add_argument("--columns", nargs="+", help="the one or two columns that hold the input")
    parser.add_argument("--max-length", type=int, help="the most tokens in a sample")


def _add_placement(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--device-map", help="where transformers puts the model, such as cpu or auto (default: a GPU, if it fits)"
    )
    parser.add_argument("--dtype", choices=["auto", "float32", "float16", "bfloat16"], default="auto")


def _add_settings(parser: ArgumentParser) -> None:
    _add_placement(parser)
    parser.add_argument("--overwrite", action="store_true", help="replace other files, or another model on the Hub")
    parser.add_argument("--config", help="a JSON file of OBCConfig fields; flags override it")
    group = parser.add_argument_group("OBCConfig", argument_default=SUPPRESS)
    group.add_argument("--sparsity", help="the share of weights that become zero, such as 0.5, or N:M, such as 2:4")
    group.add_argument("--block-size", type=int, help="zeros come in aligned runs of this many inputs")
    group.add_argument("--scheme", help="a server's format, such as W4A16 or FP8_DYNAMIC, or IQ4_NL or Q4_K_M")
    group.add_argument("--bits", type=int, help="2 to 8, for weights")
    group.add_argument("--symmetric", action=BooleanOptionalAction, help="centre the weight grid on zero")
    group.add_argument("--group-size", type=int, help="inputs that share a scale")
    group.add_argument("--activation-bits", type=int, help="quantize each compressed layer's input")
    group.add_argument(
        "--activation-scheme",
        choices=["auto", "static", "smoothed", "dynamic"],
        help="one fixed range, plain or smoothed, or a range for each token",
    )
    group.add_argument("--embedding-bits", type=int, help="round embedding tables")
    group.add_argument("--head-sparsity", type=float, help="the share of attention heads to remove")
    group.add_argument("--ffn-sparsity", type=float, help="the share of feed-forward neurons to remove")
    group.add_argument("--channel-sparsity", type=float, help="the share of channels to remove between convolutions")
    group.add_argument("--method", choices=["exact", "refined", "fast"], help="default: refined")
    group.add_argument("--objective", choices=["auto", "layer", "model"], help="whose error counts (default: auto)")
    group.add_argument("--sequential", action=BooleanOptionalAction, help="make up for earlier layers (default: on)")
    group.add_argument("--correction", choices=["auto", "match", "batchnorm", "none"], help="default: auto")
    group.add_argument("--tuning-steps", type=int, help="steps of global reconstruction afterwards")
    group.add_argument("--damping", type=float, help="default: 0.01")
    group.add_argument("--targets", nargs="+", metavar="PATTERN", help="the modules to compress")
    group.add_argument("--ignore", nargs="+", metavar="PATTERN", help="the modules to leave alone")
    group.add_argument("--overrides", metavar="JSON", help='such as \'{"*.output.dense": {"bits": 8}}\'')
    group.add_argument("--budget", choices=["flops", "bops", "size", "latency"], help="choose levels to meet this cost")
    group.add_argument("--runtime", choices=_RUNTIMES, help="where the model will run, for a latency budget")
    group.add_argument("--levels", metavar="MENU", help="a menu's name, such as structured or gguf, or a JSON list")
    group.add_argument("--timings", metavar="FILE", help="a latency budget's table of layer times")

    group = parser.add_argument_group("calibration")
    group.add_argument("--num-samples", type=int, help="default: as many as the widest layer needs")
    group.add_argument("--batch-size", type=int, help="the most samples in a batch")
    group.add_argument("--augment", type=int, default=0, help="flipped and cropped copies of each image")
    group.add_argument("--seed", type=int, default=0)
    group.add_argument("--device", help="where the work is done, such as cuda")
    group.add_argument("--work-dir", help="keeps finished work, so that a run can resume")
    group.add_argument("--memory-limit", type=float, metavar="BYTES", help="such as 4e9")


class _Subcommand(BaseOptimumCLICommand):
    NAME: str

    def run(self) -> None:
        from optimum_obc.cli.main import main

        raise SystemExit(main(self.NAME, self.args))


class _Compress(_Subcommand):
    NAME = "compress"

    @staticmethod
    def parse_args(parser: ArgumentParser) -> None:
        _add_model_and_data(parser, "train", needs_data=False)
        parser.add_argument("--output", "-o", help="the folder to save to")
        parser.add_argument(
            "--format", choices=_FORMATS, help="default: onnx for a runtime that needs it, and otherwise packed"
        )
        parser.add_argument("--push-to-hub", metavar="REPO_ID", help="upload the result")
        parser.add_argument(
            "--private", action="store_true", help="push only to a private repository, and create it so"
        )
        parser.add_argument("--report", metavar="FILE", help="write the report as an HTML page")
        parser.add_argument(
            "--force", action="store_true", help="accept a result that misses its budget, or is far from the original"
        )
        parser.add_argument("--dry-run", action="store_true", help="print the plan and the estimate, and stop")
        parser.add_argument(
            "--reduction", type=float, help="with --budget or --runtime: 2 is half the cost, or twice as fast"
        )
        parser.add_argument(
            "--closeness", type=float, help="such as 0.99: the greatest reduction at which 99%% of predictions agree"
        )
        _add_settings(parser)


class _Sweep(_Subcommand):
    NAME = "sweep"

    @staticmethod
    def parse_args(parser: ArgumentParser) -> None:
        _add_model_and_data(parser, "train", needs_data=False)
        parser.add_argument("--reductions", type=float, nargs="+", required=True, help="such as 2 3 4")
        parser.add_argument("--eval-dataset", help="score each point on this, and not by its divergence")
        parser.add_argument("--plot", metavar="FILE", default="tradeoff.svg", help="default: %(default)s")
        _add_settings(parser)


class _Evaluate(_Subcommand):
    NAME = "evaluate"

    @staticmethod
    def parse_args(parser: ArgumentParser) -> None:
        _add_model_and_data(parser, "validation")
        _add_placement(parser)
        parser.add_argument("--runtime", choices=_RUNTIMES, help="default: torch, or onnxruntime for an ONNX folder")
        parser.add_argument("--task", choices=["squad", "classification", "perplexity"], help="default: the model's")
        parser.add_argument("--num-samples", type=int, help="use only this many rows, evenly spread")
        parser.add_argument("--json", action="store_true", help="print the scores alone, as JSON")


class _Benchmark(_Subcommand):
    NAME = "benchmark"

    @staticmethod
    def parse_args(parser: ArgumentParser) -> None:
        _add_model_and_data(parser, "train", needs_data=False)
        parser.add_argument("--dense", help="the original model (default: its architecture, with random weights)")
        parser.add_argument("--runtime", nargs="+", choices=_RUNTIMES, help="default: each one that is installed")
        parser.add_argument("--batch-size", type=int, help="the samples in a batch")
        parser.add_argument("--json", action="store_true", help="print the measurements as JSON")


class _Export(_Subcommand):
    NAME = "export"

    @staticmethod
    def parse_args(parser: ArgumentParser) -> None:
        parser.add_argument("--model", "-m", required=True, help="a compressed checkpoint: a folder or a Hub id")
        parser.add_argument("--output", "-o", required=True, help="the folder to save to")
        parser.add_argument("--format", choices=_FORMATS, default="onnx", help="default: %(default)s")
        parser.add_argument("--dataset", "-d", help="samples to trace the model with (default: made-up ones)")
        parser.add_argument("--overwrite", action="store_true", help="replace other files, and do not move them aside")


class _Inspect(_Subcommand):
    NAME = "inspect"

    @staticmethod
    def parse_args(parser: ArgumentParser) -> None:
        source = parser.add_mutually_exclusive_group(required=True)
        source.add_argument("checkpoint", nargs="?", help="a folder or a Hub id")
        source.add_argument("--model", "-m", help="the same, as a flag")
        parser.add_argument("--json", action="store_true", help="print the manifest itself")


class OBCCommand(BaseOptimumCLICommand):
    COMMAND = CommandInfo(name="obc", help="Prune and quantize a model in one shot.")
    SUBCOMMANDS = (
        CommandInfo(name="compress", help="Compress a model, and save or upload it.", subcommand_class=_Compress),
        CommandInfo(name="evaluate", help="Score a dense or compressed model.", subcommand_class=_Evaluate),
        CommandInfo(name="benchmark", help="Time a checkpoint against its original.", subcommand_class=_Benchmark),
        CommandInfo(name="export", help="Write a checkpoint in another format.", subcommand_class=_Export),
        CommandInfo(name="inspect", help="Show what a checkpoint holds.", subcommand_class=_Inspect),
        CommandInfo(name="sweep", help="Meet several budgets, and plot the trade-off.", subcommand_class=_Sweep),
    )

    def __init__(self, subparsers: Any, *args: Any, **kwargs: Any) -> None:
        # With a clone on the path beside an installed copy, optimum-cli finds this file twice.
        if self.COMMAND.name not in getattr(subparsers, "choices", ()):
            super().__init__(subparsers, *args, **kwargs)


REGISTER_COMMANDS = [OBCCommand]
