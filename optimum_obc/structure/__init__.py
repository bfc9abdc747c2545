"""Heads, neurons and channels: the parts of a model that can be removed outright.

`graph.py` follows a forward pass back from each layer's input. `finding.py` makes a `Block` of what it finds
there, and `proof.py` keeps those whose cut equals their silencing. `shapes.py` applies and stores the changes.
"""
