"""Each module here is a command: `python -m benchmarks.NAME --help`. docs/benchmarks.md has the results."""
