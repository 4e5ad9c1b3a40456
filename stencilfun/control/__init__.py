"""The decisions that the methods share, each in one file."""
