import ast
import inspect
import re

import pytest

import optimum_obc
from optimum_obc import evaluation
from optimum_obc.budget import measured

from . import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.MOSTLY_UNCHANGED)

# A module may import only from those after it. docs/architecture.md shows the same order.
ORDER = """__init__ cli integrations tradeoff compressor pipeline evaluation checkpoint budget
runtimes onnx frozen fitting structure calibration data layers report storage solvers
stopwatch cores distributed config number_formats errors""".split()

# Programs are written against these. A line may gain optional arguments, and may never lose any.
PUBLIC = {
    "Budget": "metric reduction=None * closeness=None levels=None timings=None runtime=None",
    "Compressor": "model config * processor=None device=None work_dir=None",
    "Compressor.from_pretrained": "name_or_path config **kwargs",
    "Compressor.compress": "self data=None * num_samples=None batch_size=None max_length=None columns=None augment=0 "
    "seed=0 loss=None memory_limit=None progress=True force=False",
    "Compressor.check_format": "self format",
    "Compressor.estimate": "self data=None **options",
    "Compressor.save_pretrained": "self directory format='packed' * scores=None max_shard_size='5GB' "
    "overwrite=False data=None force=False",
    "Compressor.push_to_hub": "self repo_id format='packed' * private=None revision=None token=None "
    "commit_message=None create_pr=False scores=None max_shard_size='5GB' overwrite=False force=False",
    "OBCConfig.__init__": "self * sparsity=None block_size=1 scheme=None bits=None symmetric=False group_size=None "
    "activation_bits=None activation_scheme='auto' "
    "embedding_bits=None head_sparsity=None ffn_sparsity=None channel_sparsity=None "
    "method='refined' objective='auto' sequential=True "
    "correction='auto' tuning_steps=0 damping=0.01 targets=None ignore=None overrides=None budget=None dataset=None",
    "OBCConfig.to_dict": "self",
    "OBCConfig.from_dict": "config_dict return_unused_kwargs=False **kwargs",
    "Report.summary": "self",
    "Report.to_dict": "self",
    "Report.save_html": "self path * overwrite=False",
    "freeze": "model skip_padding=None",
    "load": "name_or_path model=None * frozen=False skip_padding=None **kwargs",
    "release_zeros": "model",
    "solve_layer": "weight hessian config",
    "sweep": "compressor data reductions * evaluate=None plot=None overwrite=False **options",
    "warm_up": "model",
    "evaluate_squad": "model tokenizer data * max_length=384 stride=128 max_answer_length=30 allow_no_answer=None",
    "evaluate_classification": "model processor data * columns=None max_length=None",
    "evaluate_perplexity": "model tokenizer data * columns=None max_length=1024 max_windows=None",
}
EXPORTED = {name: getattr(module, name) for module in (optimum_obc, evaluation) for name in module.__all__}


def test_imports_point_one_way():
    for path in (tiny.ROOT / "optimum_obc").rglob("*.py"):
        parts = path.relative_to(tiny.ROOT / "optimum_obc").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert ORDER.index(target) > ORDER.index(parts[0]), f"{path} imports {target}"


@pytest.mark.parametrize("name", PUBLIC)
def test_public_signatures(name):
    first, _, member = name.partition(".")
    signature = inspect.signature(getattr(EXPORTED[first], member) if member else EXPORTED[first])
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    assert str(inspect.Signature(bare))[1:-1].replace(",", "") == PUBLIC[name]


def test_whatever_is_public_is_pinned_and_documented():
    reference = (tiny.ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert EXPORTED.keys() == {name.split(".")[0] for name in PUBLIC} | {"OBCError", "OBCWarning", "Squad"}
    for name, item in EXPORTED.items():
        members = vars(item) if isinstance(item, type) and name != "Squad" else {}
        methods = [key for key in members if not key.startswith("_") and inspect.isroutine(getattr(item, key))]
        assert item.__doc__ and all(getattr(item, key).__doc__ for key in methods)
        assert all(word in reference for word in (name, *methods, *getattr(item, "__dataclass_fields__", ())))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{path.name}" for path in sorted(tiny.ROOT.glob("docs/*.md")))])
def test_snippets_run_and_links_lead_somewhere(page, folders, clock, tmp_path, monkeypatch):
    """The snippets of a page run in order, in a folder that holds the files that they name."""
    text, names = (tiny.ROOT / page).read_text(encoding="utf-8"), {}
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = (tiny.ROOT / page).parent / target if target else tiny.ROOT / page
        assert path.exists() and (not anchor or anchor in anchors_of(path)), (target, anchor)
    models = {  # a folder with a model's name goes before the Hub
        "my-bert": "qa",
        "distilbert/distilbert-base-cased-distilled-squad": "qa",
        "distilbert/distilbert-base-uncased-finetuned-sst-2-english": "classifier",
        "sentence-transformers/all-MiniLM-L6-v2": "qa",
        "openai-community/gpt2": "lm",
    }
    data = {"train.jsonl": "squad.jsonl", "dev.jsonl": "squad.jsonl"} | {x: x for x in ("texts.txt", "labelled.jsonl")}
    for name, source in (models | data).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).symlink_to(folders / source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(measured, "scoring_batches", lambda model, data: [data.typical])  # which is most of the time
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, names)
