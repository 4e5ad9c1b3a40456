"""These functions measure errors and memory, and assert what a result promises."""

import math
import tracemalloc
import warnings

import numpy as np
import scipy.linalg

import stencilfun as sf


def relative_error(value, expected):
    return np.linalg.norm(np.ravel(value) - np.ravel(expected)) / np.linalg.norm(expected)


def assert_each_output_within(result, expected, rtol):
    """Each output meets the tolerance, and the stated error is honest."""
    expected = np.reshape(expected, (-1, result.value.shape[-1]))
    errors = np.linalg.norm(result.value.reshape(expected.shape) - expected, axis=1)
    assert (errors <= rtol * np.linalg.norm(expected, axis=1)).all()
    assert np.linalg.norm(errors) <= result.error + 1e-14 * np.linalg.norm(expected)


def assert_within(result, expected, rtol=1e-8):
    """The tolerance is met, and the stated error is not below the true one."""
    error, norm = (scipy.linalg.norm(np.ravel(v)) for v in (result.value - expected, expected))
    assert math.isfinite(error)
    assert error <= rtol * norm
    assert error <= result.error + 2e-13 * norm


def peak_memory(run, unit):
    """Return the most memory that `run()` holds at once, in multiples of `unit` bytes."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1] / unit
    finally:
        tracemalloc.stop()


def close(actual, expected, rtol=1e-13):
    return np.linalg.norm(actual - expected) <= rtol * np.linalg.norm(expected)


def assert_twelve_digit_answer(result, expected, rtol=1e-8):
    assert np.shape(expected) in ((), result.value.shape)
    expected = np.broadcast_to(expected, result.value.shape)
    assert relative_error(result.value, expected) <= rtol + 2e-11  # twelve digits are given


def assert_right_or_warned_truly(call, exact, rtol=1e-8):
    """Assert that `call()` meets the tolerance, or warns and states a true bound."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = call()
    error = np.linalg.norm(result.value - exact)
    assert all(warning.category is sf.AccuracyWarning for warning in caught)
    assert error <= (result.error if caught else rtol * np.linalg.norm(exact))
