"""A run on defaults, with a limit on its CPU time."""

import signal
import time
import warnings

from torch_drghmc import DRGHMC, MCMC


class _OutOfTime(BaseException):
    pass


def default_run(model, seed, limit, **kernel):
    """The driver, or None after ``limit`` CPU seconds; the seconds; and all warnings."""

    def stop(*_):
        raise _OutOfTime

    mcmc, began = (
        MCMC(DRGHMC(model, **kernel), seed=seed, disable_progbar=True),
        time.process_time(),
    )
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, limit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            mcmc.run()
        except _OutOfTime:
            mcmc = None
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    return mcmc, time.process_time() - began, [str(warning.message) for warning in caught]
