"""Chats, instructions and running text as users bring them, and no data at all."""

import json

import pytest
import torch
import transformers as hf

from optimum_obc import Compressor, OBCConfig, OBCError, OBCWarning
from optimum_obc.batches.own_text import write_texts
from optimum_obc.config.options import DataOptions
from optimum_obc.data.chats import as_chat, rendered
from optimum_obc.data.reading import read_calibration_data
from optimum_obc.data.rows import RawRow
from optimum_obc.data.running_text import for_a_language_model
from optimum_obc.evaluation import evaluate_perplexity

from .. import tiny

pytestmark = tiny.may_warn(tiny.RUINED, tiny.FEW_SAMPLES)
TEMPLATE = """{% for turn in messages %}{% if turn.role == "nobody" %}{{ raise_exception("no such role") }}{% endif %}
{{ "who" if turn.role == "user" else "what" }} {{ turn.content }} {% endfor %}"""


def chat_tokenizer(template=TEMPLATE):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = template
    return tokenizer


def read(data, **options):
    model, tokenizer, options = tiny.llama(1), chat_tokenizer(), DataOptions(**options)
    with torch.no_grad():
        samples = read_calibration_data(
            for_a_language_model(data, model, tokenizer, options), model, tokenizer, options
        ).read
    return [tokenizer.decode(sample.kwargs["input_ids"][0], skip_special_tokens=True) for sample in samples]


def chats(count=20, **first):
    return [[*[first] * bool(first), {"role": "user", "content": text}] for text in tiny.texts(count)]


def test_tools_arguments_and_thoughts_reach_the_template():
    template = "{{ tools[0].name }} {% set x = messages[0] %}{{ x.reasoning_content }} {{ x.content }}"
    template += " {{ x.tool_calls[0].function.arguments.city }}"
    parts = [{"type": "thinking", "thinking": "hmm"}, {"type": "text", "text": "so"}]
    turn = {
        "role": "assistant",
        "content": parts,
        "tool_calls": [{"function": {"name": "f", "arguments": '{"city": "Oslo"}'}}],
    }
    row = as_chat(RawRow.of({"messages": [turn], "tools": json.dumps([{"name": "weather"}])}), True)
    assert rendered(row.value("messages"), chat_tokenizer(template), None) == "weather hmm so Oslo"


def test_a_few_rejected_chats_are_skipped_and_counted():
    with pytest.warns(OBCWarning, match="2 conversations were skipped.*no such role"):
        assert read(chats() + chats(2, role="nobody", content="a")) == read(chats())
    with pytest.raises(OBCError, match="no such role"):
        read(chats(role="nobody", content="a"))


@pytest.mark.parametrize("columns", [None, ["instruction", "output"]])
def test_instructions_are_chats(columns):
    rows = [{"instruction": text, "input": "tree" * (i % 2), "output": "blue"} for i, text in enumerate(tiny.texts(9))]
    turns = [
        [{"role": "user", "content": f"{x['instruction']} {x['input']}"}, {"role": "assistant", "content": "blue"}]
        for x in rows
    ]
    assert read(rows, columns=columns) == read(turns)


def test_the_turns_after_a_long_system_prompt_are_reached():
    texts = read(chats(role="system", content="tree " * 500), max_length=32)
    assert len(set(texts)) == 20


@pytest.mark.parametrize("separator", ["\n", " "])
def test_running_text_gives_windows_whatever_its_lines(separator, tmp_path):
    text = separator.join(tiny.texts(600))
    (tmp_path / "text.txt").write_text(text, encoding="utf-8")
    for data in (tmp_path / "text.txt", [text]):
        lengths = [len(window.split()) for window in read(data, max_length=100)]
        assert min(lengths) > 70 and sum(lengths) > 0.8 * len(text.split())


def test_a_language_model_needs_no_data(capsys):
    model, tokenizer = tiny.llama(1), chat_tokenizer()
    texts = write_texts(model, tokenizer, 160, 16, 0)
    assert [len(x["input_ids"]) for x in texts] == [16] * 10 and texts == write_texts(model, tokenizer, 160, 16, 0)
    assert all(x["input_ids"][0] == tokenizer.convert_tokens_to_ids("who") for x in texts[5:])
    report = Compressor(model, OBCConfig(bits=8), processor=tokenizer).compress(max_length=16, num_samples=64)
    assert "writes its own" in capsys.readouterr().err and report.held_out and report.closeness["kl"] < 1e-2
    with pytest.raises(OBCError, match="no calibration data"):
        Compressor(tiny.bert(hf.BertForMaskedLM), OBCConfig(bits=8)).compress()


def test_each_window_of_a_perplexity_has_the_start_token():
    model, tokenizer, seen = tiny.llama(1), tiny.tokenizer(), []
    tokenizer.bos_token = "[CLS]"
    model.get_input_embeddings().register_forward_pre_hook(lambda _, args: seen.append(args[0][0].tolist()))
    evaluate_perplexity(model, tokenizer, tiny.texts(10), max_length=16)
    assert {window[0] for window in seen} == {tokenizer.bos_token_id} and len(seen) > 2
    assert [token for window in seen for token in window[1:]] == tokenizer("\n".join(tiny.texts(10)))["input_ids"][1:]


def test_the_plan_of_a_deep_model_takes_a_few_lines():
    plan = Compressor(tiny.llama(30), OBCConfig(bits=4)).estimate(tiny.tokens(1), progress=False)
    assert len(plan.splitlines()) < 20 and "model.layers.*.mlp.up_proj (30)" in plan
