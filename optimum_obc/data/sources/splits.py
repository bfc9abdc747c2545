"""What splits are called. Asking for one never gives the training data in its place."""

import re

_SPELLINGS = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev", "eval", "test", "testing"),
    "test": ("test", "testing"),
}
_ALL = {spelling for spellings in _SPELLINGS.values() for spelling in spellings}


def spellings_of(split: str) -> tuple[str, ...]:
    """Return the names under which to look for a split, the best first."""
    return _SPELLINGS.get(split.lower(), (split.lower(),))


def words_in(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", name.lower()))


def splits_in(name: str) -> set[str]:
    """Return the usual names of splits that a name such as `imdb_train-001.csv` holds."""
    return words_in(name) & _ALL
