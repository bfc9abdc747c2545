import re
import runpy
import sys

import pytest

from . import tiny
from .hub_server import serving


@pytest.mark.parametrize(
    "line, expected",
    [
        (
            "quickstart --model {0}/qa --num-samples 16",
            r"Size: .*smaller\.\nSpeed: .*when frozen.*\nCloseness: .*unseen",
        ),
        (
            "squad --model {0}/qa --train {0}/squad.jsonl --dev {0}/squad.jsonl",
            r"dense: .*F1.*\n.*2:4: .*F1.*\n4 bits: .*F1",
        ),
        (
            "image_classifier --model {0}/vit --train {0}/images --test {0}/images",
            r"3\.\d\dx fewer FLOPs(.|\n)*compressed: .*accuracy",
        ),
        (
            "causal_lm --model {0}/lm --train {0}/texts.txt --test {0}/texts.txt",
            r"dense: .*perplexity.*\n4 bits: .*perplexity",
        ),
        ("embedding_model --model {0}/qa --texts {0}/texts.txt", r"two embeddings: 0\.9"),
        ("fine_tuning --model {0}/classifier --train {0}/labelled.jsonl", "after training: 50%"),
    ],
)
def test_example(line, expected, folders, clock, tmp_path, monkeypatch, capsys):
    words = [word.format(folders) for word in line.split()]
    monkeypatch.setattr(sys, "argv", words)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(tiny.ROOT / "examples" / f"{words[0]}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_the_hub_example(folders, tmp_path):
    with serving(tmp_path) as hub:
        flags = "--model", folders / "classifier", "--dataset", folders / "texts.txt"
        result = tiny.python("examples/push_to_hub.py", "me/model", *flags, env=hub.env)
    assert "Loaded back: BertForSequenceClassification" in result.stdout, result.stderr
