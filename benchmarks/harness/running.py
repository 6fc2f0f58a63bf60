"""A run on defaults, with a limit on its CPU time."""

import signal
import time
import warnings

from torch_drghmc import DRGHMC, MCMC


class _OutOfTime(BaseException):
    pass


def default_runs(models, seed, limit):
    """``default_run`` for each of the models, through one call of ``run_many``. A model is its own
    data set, and ``limit`` is for each."""

    def stop(*_):
        raise KeyboardInterrupt

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, limit * len(models))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fits = MCMC(DRGHMC(lambda model: model()), seed=seed, disable_progbar=True).run_many(
                models
            )
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    found = []
    for fit in map(fits.get, range(len(models))):
        seconds = sum(fit.result.seconds.values()) if fit else limit
        told = [*fit.result.warnings, *fit.result.notes] if fit else []
        found.append((fit if seconds < limit else None, seconds, told))
    return found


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
