"""Make a sentence-transformers model a fifth of its size, and load it back as one."""

import argparse

from sentence_transformers import SentenceTransformer

from optimum_obc import Compressor, OBCConfig, freeze

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--texts", required=True, help="a file or a Hub dataset of texts like those that you will embed")
parser.add_argument("--output", default="small-embedder")
args = parser.parse_args()

compressor = Compressor.from_pretrained(args.model, OBCConfig(bits=4, embedding_bits=8))
print(compressor.compress(args.texts).summary())
compressor.save_pretrained(args.output)

original, small = SentenceTransformer(args.model), freeze(SentenceTransformer(args.output))
before, after = (model.encode("The cat sat under the tree.") for model in (original, small))
print(f"Similarity of the two embeddings: {original.similarity(before, after).item():.4f}")
