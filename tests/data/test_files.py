import csv
import gzip
import io
import json
import random
import tracemalloc

import datasets
import pandas
import pytest

from optimum_obc import OBCError, OBCWarning
from optimum_obc.data.sources import open_source, text

from .. import tiny


def read_dataset(path, split="train"):
    return [{name.lower(): value for name, value in row.items()} for row in open_source(path, split)]


def written(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / next(iter(files))


ROWS = [
    {"text": 'a café, "quoted"; more', "label": "1"},
    {"text": "two\nlines", "label": "0"},
    {"text": "plain words", "label": "1"},
]


def table(separator=",", header=("text", "label")):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows([header, *(row.values() for row in ROWS)])
    return text.getvalue()


LINES = "\n".join(json.dumps(row, ensure_ascii=False) for row in ROWS)
FILES = {
    "clean.csv": table().encode(),
    "mark.csv": table().encode("utf-8-sig"),
    "tabs.tsv": table("\t").encode(),
    "WINDOWS.CSV": table(";").replace("\n", "\r\n").encode("utf-8-sig"),
    "hint.csv": ("sep=;\n" + table(";")).encode(),
    "title.csv": ("Reviews, March 2024 export of all rows,\n\n" + table() + "\n,\n")
    .replace("Reviews,", "Reviews")
    .encode(),
    "two-headers.csv": ("Details,Values\n" + table()).encode(),
    "pasted.csv": ("```csv\n" + table() + "```\n").encode(),
    "case.csv": table(header=(" Text", "LABEL ")).encode(),
    "zipped.csv.gz": gzip.compress(table().encode()),
    "rows.jsonl": (LINES + "\n\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "wrapped.json": json.dumps({"name": "my reviews", "count": 3, "items": ROWS}).encode(),
    "splits.json": json.dumps({"test": ROWS[:1], "train": ROWS}).encode(),
    **{
        f"pandas-{orient}.json": pandas.DataFrame(ROWS).to_json(orient=orient).encode()
        for orient in ("columns", "index", "split", "records")
    },
    "pandas.csv": pandas.DataFrame(ROWS).to_csv().encode(),
    "joined.csv": (table() + "text,label\n").encode(),
    "list.json": json.dumps(ROWS, indent=2).encode("utf-8-sig"),
    "columns.json": json.dumps({key: [row[key] for row in ROWS] for key in ROWS[0]}).encode(),
}


@pytest.mark.parametrize("name", FILES)
@tiny.may_warn("taken for a title")
def test_files_as_people_save_them(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert read_dataset(tmp_path / name, "train") == ROWS


@tiny.may_warn("To read those")
def test_parquet_nested_squad_one_column_and_folders(tmp_path, folders):
    datasets.Dataset.from_list(ROWS).to_parquet(tmp_path / "train.parquet")
    question = {"id": "1", "question": "Who?", "answers": [{"text": "Me", "answer_start": 0}]}
    (tmp_path / "dev.json").write_text(
        json.dumps({"version": "1.1", "data": [{"paragraphs": [{"context": "Me.", "qas": [question]}]}]})
    )
    (tmp_path / "one.csv").write_text("text\nwell, yes\nwell, no\n")
    assert list(read_dataset(tmp_path, "train")) == ROWS
    assert read_dataset(tmp_path, "validation") == [question | {"context": "Me."}]
    assert read_dataset(tmp_path / "one.csv", "train") == [{"text": "well, yes"}, {"text": "well, no"}]
    assert [row["label"] for row in read_dataset(folders / "images")] == ["cat"] * 6 + ["dog"] * 6


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("absent.csv", None, "no such file"),
        ("empty.txt", b"\n", "no rows"),
        ("cut.jsonl", LINES.encode()[:-5], "line 3"),
        ("cut.txt.gz", gzip.compress(b"words" * 99)[:-9], "damaged"),
        ("russian.txt", "это не латиница".encode("cp1251"), "UTF-8"),
        ("ragged.csv", b"text,label\na,1\nb,0\nc, d,1\n", "row 3"),
        ("sheet.xlsx", b"PK\3\4", "CSV"),
        ("polish.csv", "text\nKot pił mleko i chętnie spał\n".encode("cp1250"), "not UTF-8, as .*mleko"),
        ("western.csv", table().encode("cp1252"), "not UTF-8"),
        ("unicode.tsv", table("\t").encode("utf-16"), "not UTF-8"),
        ("no mark.txt", "plain words".encode("utf-16-le"), "UTF-16"),
        ("open quote.csv", b'text,label\n"Go on,1\nNo,0\n"Yes, sir",1\n', "stray quote"),
        ("never closed.csv", b'text,label\nYes,1\n"Go on,1\nNo,0\n', "stray quote"),
        ("cut in two.csv", b"review\nDull,slow and long\nGood,warm and funny\n", "differ in width"),
        ("late.csv", b"text,label\n" + b"a,1\n" * 500 + b"b,c,d,e,f,g,1\n", "line 502"),
        ("some russian.csv", "text,label\nA long English sentence,1\nДа нет наверное,0".encode("cp1251"), "UTF-8"),
        ("mixed.txt", "a café in town\n".encode() + "the café next door".encode("cp1252"), "UTF-8"),
        ("deep.jsonl", b'{}\n{"a":' + b"[" * 5000 + b"]" * 5000 + b"}", "line 2"),
        ("deeper.json", b"[" * 100_000, "limit of 100 levels"),
        ("uneven.json", b'{"text": ["a b", "c d"], "label": [1]}', "differ in length"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_name_the_cause(tmp_path, name, content, message):
    if content:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(OBCError, match=message):
        read_dataset(tmp_path / name, "train")


@pytest.mark.parametrize(
    "name, content, first_column",
    [
        (
            "a cell like a name.csv",
            "post,mood\nSo glad,joy\nAll calm,content\nOh no,fear\n",
            ["So glad", "All calm", "Oh no"],
        ),
        ("one column like a name.csv", "word\nbread\ntext\nmilk\n", ["bread", "text", "milk"]),
        ("open quote.tsv", 'text\tlabel\n"Go, she said\t1\nNo\t0\nYes\t1\n', ['"Go, she said', "No", "Yes"]),
        ("stray quotes.tsv", 'text\tlabel\n"Go on\t1\nNo\t0\nStop"\t1\n', ['"Go on', "No", 'Stop"']),
        ("spaced.csv", 'text, label\n"Yes, sir", 1\n', ["Yes, sir"]),
        (
            "commas.csv",
            "remark\nCold, wet and grey\nWarm, dry\nSo, so\n",
            ["Cold, wet and grey", "Warm, dry", "So, so"],
        ),
        ("quoted commas.csv", 'remark\n"Cold, wet"\nWarm\n', ["Cold, wet", "Warm"]),
        ("title.csv", "My reviews\ntext\nCold and wet\n", ["Cold and wet"]),
        ("one line.jsonl", '{"text": "a b", "answers": [{"text": "b"}]}', ["a b"]),
    ],
)
@tiny.may_warn("taken for a title")
def test_no_row_is_lost_or_misread(tmp_path, name, content, first_column):
    assert [next(iter(row.values())) for row in read_dataset(written(tmp_path, {name: content}))] == first_column


@pytest.mark.parametrize(
    "name, content",
    [
        ("labelled.csv", "It rained all day long,0\nThe sun came out,1\nSnow,0\n"),
        ("named labels.csv", "Rain,bad\nSun,good\nSnow,bad\n"),
        ("one column.csv", "It rained all day long\nThe sun came out\nSnow\n"),
        ("commas.csv", "Cold, wet and very grey today\nWarm, dry\nSo, so\n"),
        ("ragged.csv", 'news\t2012\t4.0\tA "b\tC d\nnews\t2013\t1.5\t"E f\tG h\tsource\nweb\t2014\t2\tI j"\tK l\n'),
    ],
)
def test_a_missing_header_is_named_and_costs_no_row(tmp_path, name, content):
    with pytest.warns(OBCWarning, match="header of .* seems to be missing"):
        rows = read_dataset(written(tmp_path, {name: content}))
    separator = "\t" if "\t" in content else ","
    assert [separator.join(row.values()) for row in rows] == content.splitlines()


@pytest.mark.parametrize("seed", range(60))
def test_whatever_the_csv_module_writes_is_read_back(tmp_path, seed):
    draw = random.Random(seed)
    pieces = ["cat", "café", "text", "1", ",", ", ", ";", "|", '"', "'", "\n", " and ", " ", "label"]
    names = draw.choice([("text", "label"), ("review", "stars", "who"), ("id", "question", "context"), ("text",)])
    rows = [{name: "x" + "".join(draw.choices(pieces, k=6)) + "y" for name in names} for _ in range(draw.randint(1, 9))]
    separator, text = draw.choice(",;\t"), io.StringIO()
    quoting = draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    csv.writer(text, delimiter=separator, quoting=quoting).writerows([names, *(row.values() for row in rows)])
    content = text.getvalue().encode(draw.choice(["utf-8", "utf-8-sig"]))
    assert read_dataset(written(tmp_path, {"rows.csv": content})) == rows


@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize("count", [1, 9])
def test_json_is_read_as_the_json_module_reads_it(tmp_path, indent, count):
    rows = [{"text": "é\\" * index + "x", "label": 10**index / 8, "flag": None} for index in range(count)]
    documents = json.dumps(rows, indent=indent), json.dumps({"version": 1234.5, "rows": rows}, indent=indent)
    for content in (*documents, "\n".join(map(json.dumps, rows))):
        for name in ("rows.json", "rows.jsonl"):
            assert read_dataset(written(tmp_path, {name: content + "\n"})) == rows


@tiny.may_warn("Of the sheets")
def test_a_workbook(tmp_path):
    with pandas.ExcelWriter(tmp_path / "book.xlsx") as book:
        pandas.DataFrame(ROWS[:1]).to_excel(book, sheet_name="Test", index=False)
        pandas.DataFrame(ROWS).astype({"label": int}).to_excel(book, sheet_name="Reviews", index=False)
    assert read_dataset(tmp_path / "book.xlsx") == ROWS and read_dataset(tmp_path / "book.xlsx", "test") == ROWS[:1]


@tiny.may_warn("is read as a class")
def test_folders_of_documents_classes_and_splits(tmp_path):
    written(tmp_path / "documents", {"a.txt": "One.\nTwo.\n", "b.txt": "Three.", "README.md": "About"})
    assert read_dataset(tmp_path / "documents") == [{"text": "One.\nTwo."}, {"text": "Three."}]

    written(tmp_path / "classes", {f"{name}/{i}.jfif": "" for name in ("bus", "ship", "train") for i in range(2)})
    assert [row["label"] for row in read_dataset(tmp_path / "classes")] == ["bus"] * 2 + ["ship"] * 2 + ["train"] * 2
    written(tmp_path / "splits", {"train/bus/0.png": "", "train/train/0.png": "", "val/ship/0.png": ""})
    assert [row["label"] for row in read_dataset(tmp_path / "splits")] == ["bus", "train"]
    assert [row["label"] for row in read_dataset(tmp_path / "splits", "validation")] == ["ship"]

    written(tmp_path / "captions", {"a.png": "", "metadata.csv": "file_name,text\na.png,A red bus\n"})
    assert read_dataset(tmp_path / "captions") == [{"image": tmp_path / "captions/a.png", "text": "A red bus"}]


@pytest.mark.parametrize("name", ["train.csv", "imdb_train.csv", "train/rows.csv", "data/train-00000.csv"])
@pytest.mark.parametrize("split", ["test", "validation"])
def test_the_training_data_never_stands_in_for_another_split(tmp_path, name, split):
    written(tmp_path, {name: table()})
    assert read_dataset(tmp_path) == ROWS
    with pytest.raises(OBCError, match="no split"):
        read_dataset(tmp_path, split)


@pytest.mark.parametrize("name", ["rows.jsonl", "list.json", "wrapped.json", "rows.csv", "rows.txt"])
def test_a_file_is_sampled_like_a_list_without_being_held(tmp_path, name):
    rows = [{"text": f"row {index} " + "word " * 2000 + "end"} for index in range(2400)]
    content = {
        "rows.jsonl": lambda: "\n".join(map(json.dumps, rows)),
        "list.json": lambda: json.dumps(rows),
        "wrapped.json": lambda: json.dumps({"name": "mine", "rows": rows}),
        "rows.csv": lambda: "text\n" + "\n".join(row["text"] for row in rows),
        "rows.txt": lambda: "\n".join(row["text"] for row in rows),
    }[name]()
    path = written(tmp_path, {name: content})
    tracemalloc.start()
    drawn = [row for row, _ in zip(open_source(path, "train").draw(64, 5), range(64), strict=False)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    random.Random(5).shuffle(rows)
    assert drawn == rows[:64] and peak < 0.6 * len(content)


def test_the_limits_are_stated(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "ALWAYS_UNPACKED", 1 << 20)
    with pytest.raises(OBCError, match="unpacks to more than the limit of 1 MB and 200 times"):
        open_source(written(tmp_path, {"bomb.txt.gz": gzip.compress(b"a\n" * (4 << 20))}), "train")
    monkeypatch.setattr(text, "MOST_LINE", 1 << 20)
    for name in ("long.txt", "long.csv", "long.jsonl"):
        with pytest.raises(OBCError, match="longer than the limit of 1 MB"):
            read_dataset(written(tmp_path, {name: '{"text": "' + "a" * (3 << 20) + '"}\n{}'}))
