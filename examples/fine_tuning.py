"""Prune a text classifier to 2:4, then fine-tune it with transformers' Trainer. The zeros stay zero."""

import argparse

import datasets
from transformers import Trainer, TrainingArguments

from optimum_obc import Compressor, OBCConfig

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", required=True, help="a model for sequence classification")
parser.add_argument("--train", required=True, help="a JSON Lines file with the columns text and label")
parser.add_argument("--output", default="pruned-classifier")
args = parser.parse_args()

compressor = Compressor.from_pretrained(args.model, OBCConfig(sparsity="2:4"))
report = compressor.compress(args.train)
model, tokenizer = compressor.model, compressor.processor

rows = datasets.Dataset.from_json(args.train).map(lambda row: tokenizer(row["text"], truncation=True))
arguments = TrainingArguments(args.output, num_train_epochs=1, report_to=[])
Trainer(model, arguments, train_dataset=rows, processing_class=tokenizer).train()
model.save_pretrained(args.output)

name = next(iter(report.layers))
print(f"Zeros in {name} after training: {(model.get_submodule(name).weight == 0).float().mean():.0%}")
