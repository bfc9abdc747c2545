"""Compressed matrices as bytes, and the files that a run keeps."""
