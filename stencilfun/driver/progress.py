"""Reports the progress of a call to the user, by a progress bar or a callback."""

import contextlib
from collections.abc import Callable, Iterator

from ..core import Engine
from ..core.work import ignore_progress
from ..method import Progress
from ..options import Options

Report = Callable[[float], None]
"""A function that a solver calls with its current absolute error, or with infinity if unknown."""

_NO_REPORTING: contextlib.AbstractContextManager[Report] = contextlib.nullcontext(ignore_progress)


def progress_report(engine: Engine, options: Options) -> contextlib.AbstractContextManager[Report]:
    """Return a context for one call, which gives the `Report` that its solver should use.

    Under MPI even a rank without a callback takes the full path, since another rank may have one.
    """
    if options.callback is None and not options.progress and engine.communicator.size == 1:
        return _NO_REPORTING
    return _reporting(engine, options)


@contextlib.contextmanager
def _reporting(engine: Engine, options: Options) -> Iterator[Report]:
    """Yield a `Report` that feeds the bar and the callback, and install it in the engine."""
    communicator, work = engine.communicator, engine.work
    # The callback may be given on one rank only, but all must learn of its exceptions.
    has_callback = communicator.max(options.callback is not None)
    with contextlib.ExitStack() as stack:
        if has_callback:
            # Limit BLAS to one thread. If the callback woke more, they would keep spinning and slow
            # the threads that compute the products.
            stack.enter_context(engine.dense_algebra())
        bar = None
        if options.progress and communicator.rank == 0:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(unit=" products"))

        def report(error: float) -> None:
            if bar is not None:
                bar.set_postfix_str(f"error {error:.1e}", refresh=False)
                bar.update(work.matvecs - bar.n)
            if has_callback:
                with communicator.sharing_errors():
                    if options.callback is not None:
                        options.callback(Progress(work.matvecs, float(error)))

        work.report = report
        try:
            yield report
        finally:
            work.report = ignore_progress
