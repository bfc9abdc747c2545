"""Number formats: the values that a weight may take, and the scales that go with them."""

from .base import Field, Grid, NumberFormat, grouped
from .integers import Integers

__all__ = ["Field", "Grid", "Integers", "NumberFormat", "grouped"]
