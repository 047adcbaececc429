"""Exact quantile regression on many reweightings of one sample."""

from tidyboot.models.quantile.engine import QuantileEngine

__all__ = ["QuantileEngine"]
