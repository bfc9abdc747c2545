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
runtimes onnx frozen fitting structure calibration data batches layers report storage solvers
stopwatch precision features cores distributed config number_formats errors""".split()

EXPORTED = {name: getattr(module, name) for module in (optimum_obc, evaluation) for name in module.__all__}


def test_imports_point_one_way():
    for path in (tiny.ROOT / "optimum_obc").rglob("*.py"):
        parts = path.relative_to(tiny.ROOT / "optimum_obc").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert ORDER.index(target) > ORDER.index(parts[0]), f"{path} imports {target}"


def test_whatever_is_public_is_documented():
    reference = (tiny.ROOT / "docs/reference.md").read_text(encoding="utf-8")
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
