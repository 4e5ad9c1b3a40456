"""Checks that run on MPI ranks. Each `check_*` function takes the communicator."""

from . import accuracy, failures, methods, traffic

CHECKS = {
    name.removeprefix("check_"): check
    for module in (accuracy, methods, traffic, failures)
    for name, check in vars(module).items()
    if name.startswith("check_")
}
