"""A seeded sweep that looks for answers which miss their tolerance without saying so."""

from .sweep import main

__all__ = ["main"]
