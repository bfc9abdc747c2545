"""Conversations, as a chat template wants them."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..errors import OBCError
from .contents import Cell, Content
from .names import find_column, plain
from .rows import RawRow

_INSTRUCTIONS = ("instruction", "input", "output")  # Alpaca's columns
_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant"}  # ShareGPT's
_THOUGHTS = ("thinking", "reasoning", "thought")  # kinds of part


class Rejected(OBCError):
    """A chat template refuses this conversation, and may take others."""


class Chat(list[dict[str, Any]]):
    """Turns, and the tools that the assistant may call in them."""

    tools: Any = None


def as_chat(row: RawRow, takes_instructions: bool) -> RawRow:
    """Join the columns that make up one conversation."""
    if name := next((name for name, cell in row.cells.items() if cell.content == Content.CONVERSATION), None):
        chat, tools = Chat(row.cells[name].value), find_column(row.cells, "tools")
        chat.tools = _parsed(row.value("tools"))
        others = {key: cell for key, cell in row.cells.items() if key != tools}
        return RawRow(others | {name: Cell(Content.CONVERSATION, chat)})
    instruction, more, answer = map(row.value, _INSTRUCTIONS)
    if not (takes_instructions and isinstance(instruction, str) and find_column(row.cells, "output")):
        return row
    question = instruction if more is None else f"{instruction}\n\n{more}"
    turns = [{"role": "user", "content": question}, {"role": "assistant", "content": str(answer or "")}]
    return RawRow({"messages": Cell(Content.CONVERSATION, turns)})


def turns_of(conversation: Any) -> list[dict[str, Any]]:
    """Return the turns with `role` and `content`, also from ShareGPT's `from` and `value`."""
    return [
        dict(turn) if "role" in turn else {"role": _ROLES.get(turn["from"], turn["from"]), "content": turn["value"]}
        for turn in conversation
    ]


def names_instructions(columns: Sequence[str]) -> bool:
    return {"instruction", "output"} <= set(map(plain, columns)) <= set(_INSTRUCTIONS)


def rendered(conversation: Any, tokenizer: Any, longest_system: int | None) -> str:
    """Apply the chat template. A system prompt is cut to `longest_system` characters, so that the turns are reached."""
    turns = [_for_template(turn) for turn in turns_of(conversation)]
    if turns[0]["role"] == "system":
        turns[0]["content"] = turns[0]["content"][:longest_system]
    if not getattr(tokenizer, "chat_template", None):
        return "\n".join(turn["content"] for turn in turns)
    try:
        return str(tokenizer.apply_chat_template(turns, tools=getattr(conversation, "tools", None), tokenize=False))
    except Exception as error:  # a template may raise whatever it likes
        raise Rejected(f"The chat template rejects this data ({error}). Check the roles of its turns.") from error


def text_in(content: Any, kinds: Sequence[str | None] = (None, "text")) -> str:
    """Return a turn's text, which may come as a list of parts."""
    if not isinstance(content, list):
        return str(content or "") if None in kinds else ""
    parts = [part if isinstance(part, Mapping) else {"text": part} for part in content]
    return "".join(str(x.get(x.get("type", "text")) or x.get("text") or "") for x in parts if x.get("type") in kinds)


def _for_template(turn: Mapping[str, Any]) -> dict[str, Any]:
    """Tables fill a turn's absent keys with None. Templates look for thoughts under either of two names."""
    result = {key: value for key, value in turn.items() if value is not None} | {
        "content": text_in(turn.get("content"))
    }
    if thoughts := text_in(turn.get("content"), _THOUGHTS):
        result |= {"reasoning_content": thoughts, "thinking": thoughts}
    if calls := _parsed(turn.get("tool_calls")):
        result["tool_calls"] = [_with_arguments(call) for call in calls]
    return result


def _with_arguments(call: Any) -> Any:
    """OpenAI's API has them as a string of JSON, which a template would quote a second time."""
    if not isinstance(call, Mapping):
        return call
    return {key: _parsed(value) if key == "arguments" else _with_arguments(value) for key, value in call.items()}


def _parsed(value: Any) -> Any:
    with suppress(TypeError, ValueError):
        return json.loads(value)
    return value if value == value else None  # pandas has NaN for a missing cell
