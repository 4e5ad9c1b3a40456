from .core.result import AccuracyWarning  # noqa: F401
