"""From the user's data to samples, one way: source → rows → samples.

1. `sources/` opens whatever was passed as a `Source`, and draws items from it.
2. `rows.py` turns each item into a `RawRow` of cells, or a `TensorRow` of model inputs.
3. `columns.py` chooses the columns to read, and `samples.py` encodes each row as a `Sample`.

`reading.py` takes these steps for `compress`, and the evaluations take the same ones.
"""
