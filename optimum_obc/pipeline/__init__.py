"""One call of `compress`, in three steps.

1. `opening.py` takes the memory and the folders that a run needs, and puts the model back if anything goes wrong.
2. `planning.py` checks all that can be checked before the work, on the data that `reading.py` reads. `resuming.py`
   finds work that was begun, and `estimate.py` says what is left, from `workload.py`, `flops.py` and `memory.py`.
3. `stages.py` does the work, with `scoring.py` for a budget. `judging.py` and `reporting.py` describe the result.
"""
