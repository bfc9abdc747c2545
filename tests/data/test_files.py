import csv
import gzip
import io
import json

import datasets
import pytest

from optimum_obc import OBCError
from optimum_obc.data.files import read_dataset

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
    "unicode.tsv": table("\t").encode("utf-16"),
    "no-mark.csv": table().encode("utf-16-le"),
    "WINDOWS.CSV": table(";").replace("\n", "\r\n").encode("cp1252"),
    "hint.csv": ("sep=;\n" + table(";")).encode(),
    "title.csv": ("Reviews, March 2024 export of all rows,\n\n" + table() + "\n,\n")
    .replace("Reviews,", "Reviews")
    .encode(),
    "two-headers.csv": ("Details,Values\n" + table()).encode(),
    "pasted.csv": ("```csv\n" + table() + "```\n").encode(),
    "case.csv": table(header=(" Text", "LABEL ")).encode(),
    "zipped.csv.gz": gzip.compress(table().encode()),
    "rows.jsonl": (LINES + "\n\n").replace("\n", "\r\n").encode("utf-8-sig"),
    "list.json": json.dumps(ROWS, indent=2).encode("utf-16"),
    "columns.json": json.dumps({key: [row[key] for row in ROWS] for key in ROWS[0]}).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    assert read_dataset(tmp_path / name, "train") == ROWS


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
    assert list(read_dataset(folders / "images", "train")["label"]) == ["cat"] * 6 + ["dog"] * 6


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
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, name, content, message):
    if content:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(OBCError, match=message):
        read_dataset(tmp_path / name, "train")
