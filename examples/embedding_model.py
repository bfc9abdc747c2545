"""Compress a sentence-transformers model, and load it back as one."""

import argparse

from sentence_transformers import SentenceTransformer

from optimum_obc import Compressor, OBCConfig

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--texts", required=True, help="a file or a Hub dataset of texts like those that you will embed")
parser.add_argument("--output", default="small-embedder")
args = parser.parse_args()

compressor = Compressor.from_pretrained(args.model, OBCConfig(bits=4, embedding_bits=8))
print(compressor.compress(args.texts))
compressor.save_pretrained(args.output)

sentence = "The cat sat under the tree."
dense, small = SentenceTransformer(args.model), SentenceTransformer(args.output)  # this needs optimum_obc imported
print(
    f"Similarity of the two embeddings: {dense.similarity(dense.encode(sentence), small.encode(sentence)).item():.4f}"
)
