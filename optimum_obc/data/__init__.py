"""From the user's data to calls of the model, one way: source → rows → samples → batches.

1. `sources/` opens whatever was passed as a `Source`, and draws items from it.
2. `rows.py` turns each item into a `RawRow` of named columns, or a `TensorRow` of model inputs.
3. `columns.py` chooses the columns to read, and `samples.py` encodes each row as a `Sample`.
4. `batching.py` joins samples into a `Batch`, which calls the model.

`calibration.py` takes these steps for `compress`, and the evaluations take the same ones.
"""
