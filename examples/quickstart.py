"""Make an embedding model twice as fast, and search Python's own reference with it."""

import argparse
import re
from pydoc_data.topics import topics

import torch
import transformers

from optimum_obc import Budget, Compressor, OBCConfig, OBCError, load

QUESTION = "Can I change when unused memory is collected?"


def reference_sentences():
    """English that every Python has: the text of its own language reference."""
    text = " ".join(" ".join(topics.values()).split())
    return sorted(set(re.findall(r"[A-Z][a-z][A-Za-z ,'’\"-]{40,200}\.", text)))


@torch.inference_mode()
def embed(model, tokenizer, texts):
    inputs = tokenizer(texts, padding=True, truncation=True, return_tensors="pt")
    sums = (model(**inputs).last_hidden_state * inputs["attention_mask"][..., None]).sum(1)
    return torch.nn.functional.normalize(sums)


def main(args):
    sentences = reference_sentences()
    config = OBCConfig(budget=Budget("latency", args.faster, runtime="frozen"), method=args.method)
    compressor = Compressor.from_pretrained(args.model, config)
    print(compressor.compress(sentences, num_samples=args.num_samples).summary())
    compressor.save_pretrained(args.output)

    model = load(args.output, frozen=True, skip_padding=True).base_model  # `embed` reads no masked position
    tokenizer = compressor.processor
    index = torch.cat([embed(model, tokenizer, sentences[i : i + 32]) for i in range(0, len(sentences), 32)])
    best = (index @ embed(model, tokenizer, [QUESTION])[0]).argmax()
    print(f"\nThe faster model is in {args.output}. It has searched {len(sentences)} sentences.")
    print(f"Question: {QUESTION}\nNearest: {sentences[best]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help="one that pools by the mean")
    parser.add_argument("--faster", type=float, default=2, help="the speed-up to ask for (default: %(default)s)")
    parser.add_argument("--output", default="quickstart-model")
    parser.add_argument("--method", default="refined")
    parser.add_argument("--num-samples", type=int)
    transformers.logging.disable_progress_bar()
    try:
        main(parser.parse_args())
    except OBCError as error:
        raise SystemExit(f"error: {error}") from None
