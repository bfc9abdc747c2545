"""Finding the parts of a model that can be removed outright, and cutting them out."""
