import re
import runpy
import sys

import huggingface_hub
import pytest

from . import tiny
from .hub_server import serving

pytestmark = tiny.may_warn(tiny.RUINED)


@pytest.mark.parametrize(
    "line, expected",
    [
        ("quickstart --model {0}/qa --num-samples 16", r"Speed: 2.*when frozen(.|\n)*Nearest: [A-Z]"),
        (
            "squad --model {0}/qa --train {0}/squad.jsonl --dev {0}/squad.jsonl --num-samples 16",
            r"Before: .*F1(.|\n)*Speed: 2(.|\n)*After: .*F1",
        ),
        (
            "image_classifier --model {0}/vit --train {0}/images --test {0}/images",
            r"Before: .*accuracy(.|\n)*Speed: 2(.|\n)*After: .*accuracy",
        ),
        (
            "causal_lm --model {0}/lm --train {0}/texts.txt --test {0}/texts.txt",
            r"Before: .*perplexity.*\nAfter: .*perplexity.*\nIt writes: .",
        ),
        ("embedding_model --model {0}/qa --texts {0}/texts.txt", r"two embeddings: 0\.9"),
        (
            "fine_tuning --model {0}/classifier --train {0}/labelled.jsonl",
            r"2\.\d+x fewer FLOPs(.|\n)*It says: .*label",
        ),
    ],
)
def test_example(line, expected, folders, clock, tmp_path, monkeypatch, capsys):
    words = [word.format(folders) for word in line.split()]
    monkeypatch.setattr(sys, "argv", words)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(tiny.ROOT / "examples" / f"{words[0]}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_the_quickstart_says_when_the_hub_is_out_of_reach(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(sys, "argv", ["quickstart", "--model", "me/model", "--output", str(tmp_path)])
    with pytest.raises(SystemExit, match="error: me/model is not a local folder, and the Hub .* or pass a folder"):
        runpy.run_path(str(tiny.ROOT / "examples/quickstart.py"), run_name="__main__")


def test_the_hub_example(folders, tmp_path):
    with serving(tmp_path) as hub:
        flags = "--model", folders / "classifier", "--dataset", folders / "texts.txt"
        result = tiny.python("examples/push_to_hub.py", "me/model", *flags, env=hub.env)
    assert "It says: [{'label'" in result.stdout, result.stderr
