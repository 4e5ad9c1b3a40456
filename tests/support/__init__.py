"""Helpers that more than one test file uses are defined here, once."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
