"""Encoders of text."""

import math
from collections import Counter
from functools import cached_property

import torch

from optimum_obc.evaluation import evaluate_classification, evaluate_squad

from .base import Pretrained, in_parts


class Squad(Pretrained):
    name, metric = "distilbert/distilbert-base-cased-distilled-squad", "F1"
    title = "DistilBERT for SQuAD"

    @cached_property
    def calibration(self):
        return self.folder / "squad/v1-train.jsonl.gz"

    @cached_property
    def questions(self):
        return self.rows("squad/dev")[::17]

    @cached_property
    def test_batches(self):
        rows = sorted(self.questions[::3], key=lambda row: len(row["context"]))
        texts = (([row[key] for row in part] for key in ("question", "context")) for part in in_parts(rows, 6))
        return [self.encoded(*pair, max_length=384) for pair in texts]

    def outputs(self, model, batch):
        found = model(**batch)
        logits = torch.stack([found["start_logits"], found["end_logits"]], 1)
        return logits.masked_fill(batch["attention_mask"][:, None] == 0, -1e4)

    def score(self, model):
        return evaluate_squad(model, self.processor, self.questions)["f1"]


class Sentiment(Pretrained):
    name, metric = "distilbert/distilbert-base-uncased-finetuned-sst-2-english", "accuracy"
    title = "DistilBERT for SST-2"

    @cached_property
    def calibration(self):
        return self.folder / "sst2/train.jsonl.gz"

    @cached_property
    def test_batches(self):
        texts = sorted((row["text"] for row in self.rows("sst2/dev")), key=len)
        return [self.encoded(part) for part in in_parts(texts, 32)]

    def score(self, model):
        return evaluate_classification(model, self.processor, self.rows("sst2/dev"))["accuracy"]

    @torch.no_grad()
    def doubts(self):
        texts = sorted((row["text"] for row in self.rows("sst2/train")[:872]), key=len)
        trained_on = [self.outputs(self.dense, self.encoded(part)) for part in in_parts(texts, 32)]
        certainties = (torch.cat(logits).softmax(1).amax(1) for logits in (trained_on, self.dense_outputs))
        return [float((certainty < 0.99).float().mean()) for certainty in certainties]


class Entities(Pretrained):
    name, metric = "dslim/bert-base-NER", "entity F1"
    title = "BERT-base for NER"

    @cached_property
    def calibration(self):
        return self.folder / "conll2003/train.jsonl.gz"

    @cached_property
    def sentences(self):
        return in_parts(sorted(self.rows("conll2003/test")[::3], key=lambda row: len(row["tokens"])), 32)

    @cached_property
    def test_batches(self):
        return [self.encoded([row["tokens"] for row in part], is_split_into_words=True) for part in self.sentences]

    def outputs(self, model, batch):
        return model(**batch)["logits"][batch["attention_mask"].bool()]

    @torch.no_grad()
    def score(self, model):
        """A word's tag is that of its first token."""
        counts = Counter()
        for part in self.sentences:
            words = [row["tokens"] for row in part]
            inputs = self.processor(words, is_split_into_words=True, padding=True, return_tensors="pt")
            for index, classes in enumerate(model(**inputs)["logits"].argmax(-1).tolist()):
                starts = (inputs.word_to_tokens(index, word) for word in range(len(words[index])))
                found = entities([self.dense.config.id2label[classes[x.start]] if x else "O" for x in starts])
                expected = entities(part[index]["tags"])
                counts.update(right=2 * len(found & expected), all=len(found) + len(expected))
        return 100 * counts["right"] / counts["all"]


def entities(tags):
    """Return each entity's first word, last word and kind."""
    found = []
    for place, tag in enumerate(tags):
        if tag.startswith("I-") and found and found[-1][1:] == (place - 1, tag[2:]):
            found[-1] = found[-1][0], place, tag[2:]
        elif tag != "O":
            found.append((place, place, tag[2:]))
    return set(found)


class Retrieval(Pretrained):
    """The corpus is what such a model is served with, so it is calibrated on that. The queries stay unseen."""

    name, metric = "sentence-transformers/all-MiniLM-L6-v2", "nDCG@10"
    title = "all-MiniLM-L6-v2"
    options = {"max_length": 256}

    @cached_property
    def calibration(self):
        return [row["text"] for row in self.rows("cranfield/corpus")[::2] if row["text"]]

    @cached_property
    def test_batches(self):
        texts = sorted((row["text"] for row in self.rows("cranfield/corpus")[1::4]), key=len)
        return [self.encoded(part, max_length=256) for part in in_parts(texts, 8)]

    def outputs(self, model, batch):
        sums = (model(**batch)["last_hidden_state"] * batch["attention_mask"][..., None]).sum(1)
        return torch.nn.functional.normalize(sums)

    def closeness(self, model):
        ours, theirs = torch.cat(self.test_outputs(model)), torch.cat(self.dense_outputs)
        return {"cosine": float((ours * theirs).sum(1).mean())}

    @torch.no_grad()
    def score(self, model):
        files = self.rows("cranfield/corpus"), self.rows("cranfield/queries")
        corpus, queries = (sorted(rows, key=lambda row: len(row["text"])) for rows in files)
        documents, asked = (
            torch.cat([self.outputs(model, self.encoded([x["text"] for x in part], max_length=256)) for part in parts])
            for parts in (in_parts(corpus, 16), in_parts(queries, 16))
        )
        total = 0
        for query, best in zip(queries, (asked @ documents.T).topk(10).indices.tolist(), strict=True):
            grades = [query["relevant"].get(str(corpus[index]["id"]), 0) for index in best]
            total += discounted(grades) / discounted(sorted(query["relevant"].values(), reverse=True)[:10])
        return 100 * total / len(queries)


def discounted(grades):
    return sum(grade / math.log2(rank + 2) for rank, grade in enumerate(grades))
