"""Choosing a level for each layer, so that the model meets a cost."""
