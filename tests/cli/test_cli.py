import json
import shutil
import sys
from dataclasses import fields

import pytest
from optimum.commands.optimum_cli import main

from optimum_obc import OBCConfig, load, stopwatch
from optimum_obc.cli.source import ModelSource

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, "misses the closeness")


@pytest.fixture
def obc(monkeypatch, capsys, folders):
    """Runs a command line in the folder of models, and returns its exit code, output and errors."""

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["optimum-cli", "obc", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(folders)
    return run


@pytest.mark.parametrize(
    "model, data, keys",
    [
        ("qa", "squad.jsonl", ["exact_match", "f1"]),
        ("lm", "texts.txt", ["perplexity"]),
        ("vit", "images", ["accuracy"]),
    ],
)
def test_compress_inspect_and_evaluate(obc, tmp_path, model, data, keys):
    code, text, _ = obc(
        f"compress --model {model} --dataset {data} --sparsity 2:4 --bits 4 --force -o",
        tmp_path,
        "--report",
        tmp_path / "r.html",
    )
    assert code == 0 and "2:4+w4" in text and (tmp_path / "r.html").exists()
    assert "2:4 50.0%" in obc("inspect", tmp_path)[1]
    for folder in (model, tmp_path):
        code, text, _ = obc(f"evaluate --dataset {data} --num-samples 9 --json --model", folder)
        assert code == 0 and list(json.loads(text)) == keys


def test_export_evaluate_and_benchmark_in_each_runtime(obc, tmp_path, monkeypatch):
    monkeypatch.setattr(stopwatch, "MOST_ROUNDS", 2)
    packed, graph = tmp_path / "packed", tmp_path / "graph"
    assert obc("compress -m lm -d texts.txt --bits 8 --ffn-sparsity 0.5 --force -o", packed)[0] == 0
    assert obc("export -m", packed, "-o", graph)[0] == 0
    line = "evaluate -d texts.txt --json --runtime"
    places = {"torch": packed, "frozen": packed, "onnxruntime": graph, "openvino": graph}
    scores = [json.loads(obc(line, runtime, "-m", folder)[1])["perplexity"] for runtime, folder in places.items()]
    assert scores == pytest.approx([scores[0]] * 4, rel=0.01)
    assert "is an ONNX export" in obc(line, "frozen", "-m", graph)[2]

    assert ModelSource(str(packed)).dense_architecture().model.layers[0].mlp.up_proj.out_features == 32
    results = json.loads(obc("benchmark --runtime torch frozen --batch-size 2 --max-length 9 --json -m", packed)[1])
    assert [(x["runtime"], x["batches"]) for x in results] == [("torch", ["2x9"]), ("frozen", ["2x9"])]
    code, text, _ = obc("benchmark --dense lm -d texts.txt -m", graph)
    assert code == 0 and [line.split()[0] for line in text.splitlines()[1:3]] == ["onnxruntime", "openvino"]


def test_without_settings_it_looks_for_a_close_frozen_model_and_says_so(obc, clock, tmp_path):
    code, text, said = obc("compress --model lm --dataset texts.txt -o", tmp_path)
    budget = json.loads((tmp_path / "obc.json").read_text())["config"]["budget"]
    assert code == 0 and "--runtime frozen --closeness 0.99" in said and "as fast when frozen" in text
    assert (budget["closeness"], budget["reduction"]) == (0.99, None)
    assert obc("compress --model lm --dataset texts.txt --budget size --closeness 0.9 --dry-run")[0] == 0


def test_a_ruined_or_missed_result_fails_and_is_kept_beside_the_output(obc, tmp_path):
    for name, flags in {
        "ruined": "--sparsity 0.99",
        "missed": "--budget flops --reduction 3 --closeness 0.999",
    }.items():
        line, folder = f"compress --model lm --dataset texts.txt {flags} -o", tmp_path / name
        code, text, errors = obc(line, folder)
        (kept,) = folder.iterdir()
        assert code == 1 and not text and f"kept in {kept}" in errors and "--force" in errors
        assert obc(line, folder, "--force")[0] == 0 and tiny.same_weights(load(folder), load(kept))


def test_a_menu_is_named_without_quotes(obc):
    assert obc("compress --model lm --dataset texts.txt --budget bops --reduction 2 --levels int8 --dry-run")[0] == 0


def test_flags_override_a_config_file(obc, tmp_path):
    (tmp_path / "config.json").write_text(
        '{"bits": 4, "symmetric": true, "budget": {"metric": "flops", "reduction": 2}}', "utf-16"
    )
    line = "compress -m qa -d texts.txt --bits 8 --no-sequential --reduction 3 --config"
    assert obc(line, tmp_path / "config.json", "-o", tmp_path / "out")[0] == 0
    config = load(tmp_path / "out").config.quantization_config
    assert (config.bits, config.symmetric, config.sequential, config.budget.reduction) == (8, True, False, 3)


def test_a_tilde_is_the_home_folder_and_overwrite_moves_nothing_aside(obc, folders, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copytree(folders / "qa", tmp_path / "qa")
    line = "compress --model=~/qa -d texts.txt --bits 4 --method fast --output=~/qa --report=~/r.html --work-dir=~/w"
    assert obc(line, "--overwrite")[0] == 0 and obc("inspect ~/qa")[0] == 0 and not (folders / "~").exists()
    assert {path.name for path in tmp_path.iterdir()} == {"qa", "r.html", "w"} and not list(tmp_path.glob("qa/obc-*"))


def test_dry_run_and_sweep(obc, tmp_path):
    code, text, _ = obc("compress -m qa -d texts.txt --sparsity 50% --dry-run -o", tmp_path / "out")
    assert code == 0 and "Estimate:" in text and "Skipped qa_outputs" in text and not list(tmp_path.iterdir())
    code, text, _ = obc(
        "sweep -m qa -d texts.txt --budget bops --reductions 5 9 --eval-dataset squad.jsonl --plot", tmp_path / "p.svg"
    )
    assert code == 0 and len(text.splitlines()) == 4 and (tmp_path / "p.svg").exists()


@pytest.mark.parametrize(
    "line, message",
    [
        ("compress -m qa -d texts.txt --bits 4", "--output"),
        ("compress -m absent -d texts.txt --bits 4 -o texts.txt/out", "Cannot write"),
        ("compress -m ./absent -d texts.txt --bits 4 -o out", "no folder"),
        ("compress -m qa -d absent.csv --bits 4 -o out", "no such file"),
        ("compress -m qa -d me/dataset --bits 4 -o out", "network"),
        ("compress -m qa -d texts.txt --sparsity 50 -o out", "from 0 to below 1"),
        ("compress -m qa -d texts.txt --budget flops -o out", "--reduction"),
        ("compress -m qa -d texts.txt --sparsity 0.5 --format compressed-tensors -o out", "needs bits"),
        ("compress -m vit -d texts.txt --bits 4 -o out", "tokenizer"),
        ("evaluate -m qa -d texts.txt", "needs a column 'question'"),
        ("compress -m qa -d texts.txt --bits 4 -o out --report ./texts.txt", "take the place of --dataset"),
        ("compress -m qa -d texts.txt --bits 4 -o out --report qa/config.json", "take the place of --model"),
        ("sweep -m qa -d texts.txt --budget flops --reductions 2 --plot texts.txt", "take the place of --dataset"),
        ("compress -m qa -d texts.txt --runtime frozen -o out", "--reduction"),
        ("evaluate -m qa -d squad.jsonl --runtime frozen", "not been compressed"),
        ("benchmark -m qa", "no compressed checkpoint"),
        ("inspect qa", "no obc.json"),
    ],
)
def test_an_error_is_one_line(obc, folders, line, message):
    code, text, errors = obc(line)
    assert code == 1 and not text and message in errors.splitlines()[-1] and "Traceback" not in errors
    assert "OBC_TRACEBACK" not in errors and not (folders / "out").exists()


def test_help_mirrors_the_config_and_imports_nothing_heavy():
    script = "import sys, atexit; atexit.register(lambda: print(sys.modules.keys() & {'torch', 'optimum_obc'}))\n"
    text = tiny.python(
        "-c", script + "from optimum.commands.optimum_cli import main; main()", "obc", "compress", "--help"
    ).stdout
    assert all(f"--{field.name.replace('_', '-')}" in text for field in fields(OBCConfig) if field.init)
    assert text.endswith("set()\n")
