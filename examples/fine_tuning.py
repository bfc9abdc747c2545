"""Cut a text classifier's matrices, fine-tune it with transformers' Trainer, and classify with the smaller model."""

import argparse

import datasets
from transformers import Trainer, TrainingArguments, pipeline

from optimum_obc import Budget, Compressor, OBCConfig, load

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilbert-base-uncased-finetuned-sst-2-english")
parser.add_argument("--train", required=True, help="a JSON Lines file with the columns text and label")
parser.add_argument("--output", default="pruned-classifier")
args = parser.parse_args()

compressor = Compressor.from_pretrained(args.model, OBCConfig(budget=Budget("flops", 2, levels="structured")))
before = compressor.model.num_parameters()
print(compressor.compress(args.train).summary())
model, tokenizer = compressor.model, compressor.processor

rows = datasets.Dataset.from_json(args.train).map(lambda row: tokenizer(row["text"], truncation=True))
arguments = TrainingArguments(args.output, num_train_epochs=1, save_strategy="no", report_to=[])
Trainer(model, arguments, train_dataset=rows, processing_class=tokenizer).train()
model.save_pretrained(args.output)

classify = pipeline("text-classification", load(args.output), tokenizer=tokenizer)
print(f"Parameters: {before:,} before, {classify.model.num_parameters():,} after")
print("It says:", classify("A warm and clever film."))
