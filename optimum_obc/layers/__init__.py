"""Each kind of module seen as matrices, and how to find and change them in a model."""
