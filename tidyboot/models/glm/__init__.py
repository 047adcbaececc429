"""Generalised linear models, refitted on many reweightings at once."""

from tidyboot.models.glm.engine import GLMEngine

__all__ = ["GLMEngine"]
