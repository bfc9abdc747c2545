"""Running a command so that whatever happens, the user gets one clear message and an exit code."""

import os
import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from typing import Any

import datasets
import transformers

from ..errors import OBCError, first_line
from . import benchmark, compress, evaluate, export, inspect

_COMMANDS = {
    "compress": compress.run,
    "sweep": compress.run_sweep,
    "evaluate": evaluate.run,
    "benchmark": benchmark.run,
    "export": export.run,
    "inspect": inspect.run,
}


def main(command: str, args: Namespace) -> int:
    """Run a command, and print the text that it returns. Nothing else reaches standard output."""
    is_main = os.environ.get("RANK", "0") == "0"

    def show(message: Any, *_: Any, **__: Any) -> None:
        if is_main:
            print(f"warning: {message}", file=sys.stderr)

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    datasets.disable_progress_bars()
    try:
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.showwarning = show
            text = _COMMANDS[command](args)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if os.environ.get("OBC_TRACEBACK"):
            raise
        unforeseen = f"{type(error).__name__}: {first_line(error)}. Set OBC_TRACEBACK=1 to see where."
        print(f"error: {error if isinstance(error, OBCError) else unforeseen}", file=sys.stderr)
        return 1
    if is_main:
        print(text)
    return 0
