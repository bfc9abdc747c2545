"""The solvers' inner loops in Triton. `solvers/tasks.py` says what they compute."""
