"""What was done to one layer."""

from dataclasses import dataclass


@dataclass
class LayerReport:
    """One entry of `Report.layers`.

    Attributes:
        sparsity: The share of its weights that are pruned. A code that happens to be zero does not count.
        bits: The width of its codes, or `None` for floats.
        relative_loss: The squared error of its output over that output's energy, when it was solved
            and on the inputs that it was solved for.
        damping: The damping that was used.
        method: The method that solved it, `"rounding"` for an embedding, or `"heads"`, `"neurons"` or
            `"channels"` if it only shrank.
        seconds: The time that solving it took.
        level: A short name for its settings, such as `2:4+w4+a8`.
        shape: Its groups, rows and columns.
        input_loss: What rounding its input costs: the squared error of the average token or pixel, over its energy.
    """

    sparsity: float
    bits: int | None
    relative_loss: float
    damping: float
    method: str
    seconds: float
    level: str
    shape: tuple[int, ...]
    input_loss: float = 0.0

    def __post_init__(self) -> None:
        self.shape = tuple(self.shape)
