"""Data that could be misread in silence: it is read as its author meant it, or the error names the place."""

import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest
import torch
import transformers as hf
from PIL import Image

from optimum_obc import OBCError, OBCWarning

from .. import tiny
from .test_files import read_dataset, written
from .test_kinds import TEXTS, read, seen

HEADLINES = [f"{text} {text}" for text in TEXTS]
NAMES = ["Ada Lovelace", "Alan Turing", "Grace Hopper", "Emmy Noether", "Kurt Godel", "Mary Somerville"]


def texts_read(data):
    return seen(data, tiny.bert(hf.BertForSequenceClassification), tiny.tokenizer())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@tiny.may_warn("is read as the input")
def test_headlines_are_read_and_not_their_authors(tmp_path, encoding):
    pandas.DataFrame({"title": HEADLINES, "author": NAMES}).to_csv(tmp_path / "a.csv", index=False, encoding=encoding)
    rows = [json.dumps({"title": title, "date": "2024-03-01", "label": 1}) for title in HEADLINES]
    (tmp_path / "b.jsonl").write_text("\n".join(rows), encoding)
    assert texts_read(tmp_path / "a.csv") == texts_read(tmp_path / "b.jsonl") == texts_read(HEADLINES)


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_text_that_its_separator_cuts_is_named_even_before_a_blank_label(tmp_path, separator, ending):
    lines = ["id,text,label", "1,It works,1", "2,Arrived late, but it works well,", "3,It broke,0"]
    path = written(tmp_path, {"rows.csv": ending.join(lines).replace(",", separator)})
    with pytest.raises(OBCError, match="row 2 .*Arrived late"):
        read_dataset(path)


def test_a_separator_at_the_end_of_every_row_is_harmless(tmp_path):
    path = written(tmp_path, {"rows.csv": "id,text,label\n1,It works,1,\n2,It broke,0,\n"})
    assert [row["text"] for row in read_dataset(path)] == ["It works", "It broke"]


def workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_a_stale_size_an_escape_and_a_note(tmp_path):
    rows = [["text", "label"], ["two_x000D_\nlines", 1], ["plain words", 0, None, "ask about this"], ["the last", 1]]
    with (
        zipfile.ZipFile(workbook(tmp_path / "new.xlsx", {"Rows": rows})) as new,
        zipfile.ZipFile(tmp_path / "stale.xlsx", "w") as stale,
    ):
        for name in new.namelist():
            stale.writestr(name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1:B2"', new.read(name)))
    found = read_dataset(tmp_path / "stale.xlsx")
    assert len(found) == len(pandas.read_excel(tmp_path / "stale.xlsx"))
    assert [row["text"].split() for row in found] == [["two", "lines"], ["plain", "words"], ["the", "last"]]


def test_a_sheet_about_the_data_is_passed_over_and_the_advice_can_be_followed(tmp_path):
    about, rows = [["These reviews are from March."], ["Do not share them."]], [["text"], *([x] for x in TEXTS)]
    with pytest.warns(OBCWarning, match="only 'Reviews' is read.*rename that one to 'train'"):
        found = read_dataset(workbook(tmp_path / "a.xlsx", {"Read me": about, "Reviews": rows, "More": rows[:3]}))
    assert [row["text"] for row in found] == TEXTS
    assert len(read_dataset(workbook(tmp_path / "b.xlsx", {"Reviews": rows, "train": rows[:3]}))) == 2


@pytest.mark.parametrize("count", [2, 6])
def test_every_text_is_read_though_one_is_about_a_train(tmp_path, count):
    names = ["night-train.txt", *(f"story {index}.txt" for index in range(1, count))]
    written(tmp_path, dict(zip(names, TEXTS, strict=False)))
    assert texts_read(tmp_path) == texts_read(TEXTS[:count])


@tiny.may_warn("nearly all alike")
def test_a_folder_gives_each_model_the_kind_that_it_takes(tmp_path):
    written(tmp_path, {"rows.csv": "\n".join(["text", *TEXTS])})
    for name in ("logo.png", "other.png"):
        tiny.images(1)[0].save(tmp_path / name)
        assert texts_read(tmp_path) == texts_read(TEXTS)
    assert len(seen(tmp_path, tiny.build("vit")[0], tiny.image_processor(), "pixel_values")) == 2


@pytest.mark.parametrize("shape", [(20, 20), (20, 20, 1), (20, 20, 4)])
def test_arrays_are_read_like_the_same_pictures(shape):
    arrays = list(np.random.default_rng(0).integers(0, 256, (3, *shape), dtype=np.uint8))
    reader = tiny.build("vit")[0], tiny.image_processor(), "pixel_values"
    expected = seen([Image.fromarray(array.squeeze()) for array in arrays], *reader)
    channels_first = [torch.from_numpy(np.atleast_3d(array)).permute(2, 0, 1) for array in arrays]
    for data in (arrays, [{"image": array} for array in arrays], channels_first):
        assert seen(data, *reader) == expected


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("empty.csv", "id,text,label\n1,,0\n2,,1\n", "'text' is empty"),
        ("empty.jsonl", '{"text": "", "label": 1}\n{"text": null, "label": 0}', "'text' is empty"),
        ("half.jsonl", '{"text": "red \\ud83d\\ude00"}\n{"text": "red cat \\ud83d"}', r"line 2 holds \\ud83d"),
    ],
)
def test_errors_name_their_cause(tmp_path, name, content, message):
    with pytest.raises(OBCError, match=message):
        texts_read(written(tmp_path, {name: content}))


def test_half_a_character_in_a_list():
    with pytest.raises(OBCError, match="lone surrogate"):
        read(["red cat \ud83d", *TEXTS], tiny.bert(hf.BertModel), tiny.tokenizer())


@pytest.mark.parametrize(
    "rows, message",
    [
        (
            [{"text": x, "review_body": f"{x} {x} {x}"} for x in HEADLINES],
            "'review_body' holds longer.*'text', 'review",
        ),
        ([{"id": i, "sentiment": ("good", "bad")[i % 2]} for i in range(20)], "like labels.*'id', 'sentiment'"),
        ([[text, "good"] for text in HEADLINES], "looks like a label"),
    ],
)
def test_a_column_that_may_be_the_wrong_one_is_not_guessed(rows, message):
    with pytest.raises(OBCError, match=message):
        texts_read(rows)


@pytest.mark.parametrize("others", [[], ["lunch.txt"]])
def test_notes_whose_names_happen_to_hold_splits_are_all_read(tmp_path, others):
    notes = dict(zip(["train-delays.txt", "test-results.txt", *others], HEADLINES, strict=False))
    written(tmp_path, notes)
    assert sorted(row["text"] for row in read_dataset(tmp_path)) == sorted(notes.values())
