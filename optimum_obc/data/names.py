"""What columns and splits are commonly called. Letter case and surrounding spaces make no difference."""

import re
from collections.abc import Iterable
from typing import Any

CONVERSATIONS = ("messages", "conversations", "conversation", "chat", "dialog", "dialogue")
PAIRS = (
    ("question", "context"),
    ("sentence1", "sentence2"),
    ("premise", "hypothesis"),
    ("question1", "question2"),
    ("question", "sentence"),
    ("text", "text_pair"),
    ("text1", "text2"),
    ("query", "passage"),
)
SOURCES_AND_TARGETS = (
    ("source", "target"),
    ("input", "target"),
    ("input", "output"),
    ("article", "summary"),
    ("article", "highlights"),
    ("document", "summary"),
    ("dialogue", "summary"),
    ("text", "summary"),
    ("text", "text_pair"),
)
TEXTS = ("text", "sentence", "content")
WORDS = ("tokens", "words")
CAPTIONS = ("caption", "captions", "transcription", "transcript")
IMAGES = ("image", "img")
AUDIO = ("audio", "speech", "waveform")
LABELS = ("label", "labels", "class", "target")
METADATA = ("id", "idx", "label", "labels", "title", "url", "file", "path", "file_name")

INPUTS = frozenset(
    [*CONVERSATIONS, *TEXTS, *WORDS, *CAPTIONS, *IMAGES, *AUDIO, *(name for pair in PAIRS for name in pair)]
)
_ALL = INPUTS | {*LABELS, *METADATA, "answer", "answers", "score", "summary", "article", "source"}
_SPLITS = {  # asking for one never gives the training data in its place
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev", "eval", "test", "testing"),
    "test": ("test", "testing"),
}


def plain(name: Any) -> str:
    return str(name).strip().lower()


def count_known(names: Iterable[Any]) -> int:
    return sum(plain(name) in _ALL for name in names)


def find_column(columns: Iterable[Any], *wanted: str) -> Any:
    """Return the first of the wanted columns that is there, as the data spells it, or None."""
    present = list(columns)
    spellings = {plain(name): name for name in present}
    for name in wanted:
        if name in present:
            return name
        if plain(name) in spellings:
            return spellings[plain(name)]
    return None


def spellings_of(split: str) -> tuple[str, ...]:
    """Return the names under which to look for a split, the best first."""
    return _SPLITS.get(split.lower(), (split.lower(),))


def words_in(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", name.lower()))


def splits_in(name: str) -> set[str]:
    """Return the usual names of splits that a name such as `imdb_train-001.csv` holds."""
    return words_in(name) & {*_SPLITS["train"], *_SPLITS["validation"]}
