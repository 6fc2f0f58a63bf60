"""``MCMC``: Pyro's driver interface, with all chains in one batch."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import pyro.infer
import torch
from pyro.infer.mcmc.api import AbstractMCMC
from pyro.infer.mcmc.util import select_samples
from torch import Tensor
from torch.distributions import Transform

from ..._base.alerts import held_back, listed, warn
from ..._base.interrupts import restoring
from ..._base.ranks import Ranks
from ..._result.export import to_arviz
from ..._result.result import Result, described, details_of, moved, sample_stats, without_draws
from ..._run.bridging import Finale, LogEvidence, finale_of, log_evidence, warn_of_doubt
from ..._run.campaign import Campaign, names_of
from ..._run.checkpoint import saved_chains
from ..._run.driver import Run, announce
from ..._run.goal import pick_chains
from ..._run.progress import Progress
from ..._settings import (
    MOST_CHAINS,
    RunOptions,
    Settings,
    Sites,
    choose_seed,
    site_names,
    whole_number,
)
from ..model.bound import BoundModel
from ..model.isolation import isolated
from ..model.posterior import NothingToSample, Posterior
from ..outputs import normalizing, scoring
from ..outputs.fitted import Fitted
from ..outputs.predicting import Request
from .earlier import RunEnd, mismatch
from .fits import Arguments, Fits, announce_many, arguments_by_label
from .fitter import ModelFitter
from .mcmc_kernel import DRGHMC, set_potential, setup_of

_DEFAULT_ESS, _MOST_WORKERS = 1000, 4096


def _detached(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(arg.detach() if isinstance(arg, Tensor) else arg for arg in args)


def _end_of(earlier: MCMC | Result | None) -> RunEnd | None:
    if not isinstance(earlier, (MCMC, Result, type(None))):
        raise TypeError(
            f"start_from must be a finished MCMC or a Result, got {type(earlier).__name__}. "
            "Result.load reads a file."
        )
    if earlier is None:
        return None
    return RunEnd.of(earlier.result if isinstance(earlier, MCMC) else earlier)


class _ChainKey(str):
    """Pyro's ``"chain 2"``, but before ``"chain 10"``, since ``arviz.from_pyro`` sorts the keys."""

    def __lt__(self, other: str) -> bool:
        return (len(self), str(self)) < (len(other), str(other))


class MCMC(pyro.infer.MCMC):
    """Run ``num_chains`` chains of a ``DRGHMC`` kernel as one batch, in this process.

    With no numbers it picks the chains, and samples until every saved coordinate has a bulk and
    tail ESS of 1,000 and an R-hat of at most 1.01. Given ``num_samples``, ``num_chains`` is 1 by
    default, as in Pyro.

    The arguments up to ``save_params`` are Pyro's, except that ``warmup_steps=None`` warms up for
    as long as the posterior needs. ``mp_context`` and ``disable_validation`` have no effect:
    ``run`` starts no process, and the model is checked once beforehand. ``hook_fn`` gets the
    unconstrained parameters of all chains at once. ``workers`` is for ``run_many``: a number of
    local processes, or an executor. ``start_from`` is a finished driver or a result, from whose
    chains and tuning the warm-up begins. The other arguments are as for ``sample``.
    """

    _transforms: dict[str, Transform] | None

    def __init__(
        self,
        kernel: DRGHMC,
        num_samples: int | None = None,
        warmup_steps: int | None = None,
        initial_params: dict[str, Tensor] | None = None,
        num_chains: int | None = None,
        hook_fn: Callable[[DRGHMC, dict[str, Tensor], str, int], Any] | None = None,
        mp_context: str | None = None,
        disable_progbar: bool = False,
        disable_validation: bool = True,
        transforms: dict[str, Transform] | None = None,
        save_params: Sequence[str] | None = None,
        *,
        target_ess: float | None = None,
        seed: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        process_group: Any = None,
        keep: str = "draws",
        draws_device: torch.device | str | None = None,
        max_seconds: float | None = None,
        workers: int | Executor | None = None,
        start_from: MCMC | Result | None = None,
    ) -> None:
        if not isinstance(kernel, DRGHMC):
            raise TypeError(
                f"kernel must be a DRGHMC, got {type(kernel).__name__}. Other kernels run in "
                "pyro.infer.MCMC."
            )
        if workers is not None and not isinstance(workers, Executor):
            if hasattr(workers, "get_executor"):
                raise TypeError(
                    "workers must be an Executor. From Dask, give client.get_executor()."
                )
            workers = whole_number("workers", workers, 1, _MOST_WORKERS)
        self._workers, self._earlier = workers, _end_of(start_from)
        if start_from is not None and initial_params:
            raise ValueError("Give initial_params or start_from, and not both.")
        self._picks_chains = num_chains is None and num_samples is None
        if self._picks_chains and initial_params:
            raise ValueError(
                "initial_params needs num_chains, since it has a start for each chain."
            )
        num_chains = whole_number(
            "num_chains", 1 if num_chains is None else num_chains, 1, MOST_CHAINS
        )
        # Pyro's own __init__ would prepare worker processes.
        AbstractMCMC.__init__(self, kernel, num_chains, transforms)
        self._options = RunOptions(
            num_samples,
            warmup_steps,
            seed,
            disable_progbar,
            checkpoint,
            process_group,
            keep,
            draws_device,
            _DEFAULT_ESS if num_samples is None and target_ess is None else target_ess,
            self._picks_chains,
            max_seconds,
        )
        self.num_chains: int = num_chains
        self.num_samples, self.warmup_steps = num_samples, warmup_steps
        self.disable_validation = disable_validation
        self._initial_params = self._by_chain(initial_params)
        self._hook_fn, self._given_transforms = hook_fn, dict(transforms or {})
        self._saved = [save_params] if isinstance(save_params, str) else save_params
        self._args: Any = None
        self._kwargs: Any = None
        self._result: Result | None = None
        self._posterior: Posterior | None = None
        self._finale: Finale | None = None
        self._known: Fitted | None = None
        self._is_loaded = False
        self._present_options()

    def __repr__(self) -> str:
        return f"<MCMC: {'not run yet' if self._result is None else described(self._result)}>"

    def _by_chain(self, params: dict[str, Tensor] | None) -> dict[str, Tensor]:
        """As in Pyro, the starts lead with the chains only if there are several."""
        values = {name: torch.as_tensor(value) for name, value in (params or {}).items()}
        if self.num_chains == 1:
            return {name: value[None] for name, value in values.items()}
        for name, value in values.items():
            if value.shape[:1] != (self.num_chains,):
                raise ValueError(
                    f"The leading dimension of initial_params[{name!r}] must be num_chains = "
                    f"{self.num_chains}, got shape {tuple(value.shape)}."
                )
        return values

    @restoring
    def run(self, *args: Any, **kwargs: Any) -> None:
        """Sample the model, called with these arguments."""
        setup, options = setup_of(self.kernel), self._present_options()
        seed = choose_seed(options.seed)
        args = _detached(args)
        with isolated(seed), self._progress() as progress:
            setup.store.trim()
            run, posterior = self._set_up(args, kwargs, options, seed, progress)
            if isinstance(run, Result):
                return self._finish(run, (args, kwargs), None, seed)
            layout = run.target.coordinates
            setup.report_on(layout, lambda: run.state and run.state.warmup.tuning)
            try:
                result = run.execute()
            finally:
                setup.report_on(layout, run.state.warmup.tuning if run.state else None)
        self._finish(result, (args, kwargs), posterior, run.sampler.seed)
        self._finale = run.finale
        set_potential(self.kernel, posterior)
        announce(result.warnings)

    @restoring
    def run_many(self, datasets: Mapping[Any, Any] | Iterable[Any]) -> Fits:
        """Fit the model to each data set, with this driver's keywords.

        ``datasets`` is a mapping from labels, or an iterable, whose labels are 0, 1, and so on. An
        entry that is a tuple is the model's positional arguments, a dict its keywords, and anything
        else its one argument.
        """
        if self.kernel.model is None:
            raise ValueError("run_many needs a model, since a potential_fn takes no data.")
        arguments, options = arguments_by_label(datasets), self._present_options()
        labels, calls = list(arguments), [(_detached(a), k) for a, k in arguments.values()]
        # Workers are sent this copy, which holds nothing of an earlier run.
        blank, seed = copy.copy(self), choose_seed(options.seed)
        blank._options = own = replace(options, checkpoint=None, process_group=None)
        blank._result = blank._args = blank._kwargs = blank._transforms = None
        fitter = ModelFitter(blank._one_of_many, blank._bound, setup_of(self.kernel).store)
        with self._progress() as progress:
            campaign = Campaign(names_of(labels), calls, fitter, options, seed, progress)
            campaign.execute(self._workers)
            progress.finish(f"{len(campaign.outcomes):,} of {len(labels):,}", "Fitted")
        fitted, errors = {}, {}
        for place, outcome in sorted(campaign.outcomes.items()):
            if isinstance(outcome, Exception):
                errors[labels[place]] = outcome
                continue
            fit = fitted[labels[place]] = copy.copy(self)
            fit._options = replace(own, seed=campaign.seed_of(place))
            fit._finish(outcome, calls[place], None, campaign.seed_of(place))
            fit.num_chains = len(outcome.num_iterations)
        if not fitted:
            raise next(iter(errors.values()))
        fits = Fits(fitted, errors)
        if campaign.is_interrupted:
            resume = " The same call resumes from the checkpoint." * (
                options.checkpoint is not None
            )
            warn(
                f"Interrupted: keeping the {len(fits):,} of {len(labels):,} fits that had "
                f"finished.{resume}"
            )
        announce_many(fits, len(labels), campaign.held)
        return fits

    def _one_of_many(self, call: Arguments, seed: int) -> Run | Result:
        return self._set_up(*call, self._options, seed, Progress(is_heard=False), is_alone=False)[0]

    def _bound(self, call: Arguments) -> BoundModel:
        transforms = setup_of(self.kernel).transforms | self._given_transforms
        return BoundModel(self.kernel.model, *call, transforms, self.kernel.max_plate_nesting)

    def _present_options(self) -> RunOptions:
        """After a run that chose its own length, num_samples only reports it, as ArviZ expects."""
        if self._earlier is not None and self.warmup_steps == 0:
            raise ValueError(
                "start_from needs a warm-up, which finds out whether the posterior has moved. "
                "Leave warmup_steps unset."
            )
        options = replace(self._options, warmup_steps=self.warmup_steps)
        is_fixed = options.target_ess is None
        return replace(options, num_samples=self.num_samples) if is_fixed else options

    def _progress(self) -> Progress:
        options = self._options
        return Progress(options.disable_progbar, is_heard=not Ranks(options.process_group).rank)

    def _posterior_given(
        self,
        args: Any,
        kwargs: Any,
        seed: int,
        earlier: RunEnd | None = None,
        settings: Settings | None = None,
    ) -> Posterior:
        """A potential_fn has only its starts to name its sites, which ``earlier`` may give."""
        setup, given = setup_of(self.kernel), self._initial_params
        if self.kernel.model is None and earlier is not None and not given:
            given = earlier.by_site()
        return Posterior(
            self.kernel, settings or setup.settings, args, kwargs, given,
            setup.transforms | self._given_transforms, seed, setup.store, self.warmup_steps,
            earlier.position[0] if earlier and len(earlier.position) else None,
        )  # fmt: skip

    def _set_up(
        self,
        args: Any,
        kwargs: Any,
        options: RunOptions,
        seed: int,
        progress: Progress,
        is_alone: bool = True,
    ) -> tuple[Run | Result, Posterior | None]:
        """A model with nothing to sample has its result at once."""
        try:
            posterior = self._posterior_given(args, kwargs, seed, self._earlier)
        except NothingToSample as nothing:
            return without_draws(self.num_chains, nothing.model.coordinates), None
        target, chains, ranks = (
            posterior.target(self._saved),
            self.num_chains,
            Ranks(options.process_group),
        )
        if self._earlier is not None:
            target = target._replace(earlier=self._earlier.as_start(target))
        if self._picks_chains:
            assert options.target_ess is not None
            picked = pick_chains(target, options.target_ess, ranks.size, is_alone)
            chains = saved_chains(options.checkpoint, ranks) or picked
            self.num_chains = chains if is_alone else self.num_chains

        def hook(position: Tensor, stage: str, index: int) -> None:
            assert self._hook_fn is not None
            self._hook_fn(self.kernel, target.coordinates.split(position), stage, index)

        hooked, settings = None if self._hook_fn is None else hook, setup_of(self.kernel).settings
        return Run(target, settings, options, chains, seed, progress, hooked), posterior

    def _finish(
        self, result: Result, call: Arguments, posterior: Posterior | None, seed: int
    ) -> None:
        self._result, (self._args, self._kwargs), self._posterior = result, call, posterior
        self._known = self._transforms = self._finale = None
        self._seed, self._is_loaded = seed, False
        if self._options.target_ess is not None:
            self.num_samples = result.num_samples
        # Further draws are made when asked for, from a stream that is this rank's own.
        known = details_of(result).provenance
        rank = known.rank if known else Ranks(self._options.process_group).rank
        self._later_seed = seed + 0x9E3779B9 * (1 + rank)

    @restoring
    def load(self, path: str | os.PathLike[str], /, *args: Any, **kwargs: Any) -> None:
        """Become a finished driver, from a file of ``Result.save`` and the arguments of its run."""
        result, args = Result.load(path), _detached(args)
        known = details_of(result).provenance
        seed = known.seed if known else self._options.seed or 0
        with isolated(seed), held_back():
            try:
                posterior = self._posterior_given(args, kwargs, seed, RunEnd.of(result))
            except NothingToSample:
                if result.num_samples:
                    raise ValueError(f"Cannot load {path}: it is of another model.") from None
                return self._finish(result, (args, kwargs), None, seed)
            target = posterior.target(None)
            if cause := mismatch(result, target, posterior.model):
                raise ValueError(f"Cannot load {path}: {cause}.")
        result = moved(result, target.like.device, self._options.draws_device)
        self._finish(result, (args, kwargs), posterior, seed)
        self.num_chains, self.num_samples = len(result.num_iterations), result.num_samples
        self._is_loaded = True
        set_potential(self.kernel, posterior)
        announce(result.warnings)

    def __getstate__(self) -> dict[str, Any]:
        workers = self._workers if isinstance(self._workers, int) else None
        return self.__dict__ | {
            "_posterior": None,
            "_finale": None,
            "_known": None,
            "_workers": workers,
        }

    def _fitted_posterior(self) -> Posterior | None:
        """That of the last run, if it had draws. One of many fits, or a driver that was pickled,
        sets it up again when it is first needed."""
        if self._posterior is None and self.result.num_samples:
            with isolated(self._later_seed), held_back():
                self._posterior = self._posterior_given(
                    self._args, self._kwargs, self._later_seed, RunEnd.of(self.result)
                )
        return self._posterior

    @property
    def _model(self) -> BoundModel | None:
        posterior = self._fitted_posterior()
        return posterior.model if posterior else None

    def _fitted(self, what: str) -> Fitted:
        if self._known is None:
            if (model := self._model) is None:
                raise ValueError(f"A potential_fn has no observed sites, and so no {what}.")
            self._known = Fitted(model, self.result, self._later_seed)
        return self._known

    @property
    def transforms(self) -> dict[str, Transform] | None:
        """From each site's support to unconstrained space, as in Pyro."""
        if self._transforms is None and self._result is not None:
            known = posterior.transforms if (posterior := self._fitted_posterior()) else {}
            self._transforms = {name: transform.inv for name, transform in known.items()}
        return self._transforms

    @transforms.setter
    def transforms(self, transforms: dict[str, Transform] | None) -> None:
        self._transforms = transforms

    @property
    def result(self) -> Result:
        """The last run's ``Result``."""
        if self._result is None:
            raise RuntimeError("There are no draws yet: call run() first.")
        return self._result

    @property
    def _samples(self) -> dict[str, Tensor]:
        return self.result.samples

    @restoring
    def get_samples(
        self,
        num_samples: int | None = None,
        group_by_chain: bool = False,
        *,
        include_deterministic: bool = False,
        include_discrete: bool = False,
    ) -> dict[str, Tensor]:
        """Constrained draws by site, as in Pyro. Deterministic sites, and an exact draw of the
        summed-out discrete latents for each kept draw, come on request."""
        samples = self._samples
        if (include_deterministic or include_discrete) and self._model is not None:
            self._fitted("sites").warn_of_changes()
            samples = self._completed(include_deterministic, include_discrete)
        if not group_by_chain:
            # Pyro's own flattening fails for a site with no elements.
            samples = {name: value.flatten(0, 1)[None] for name, value in samples.items()}
        chosen = select_samples(samples, num_samples, True) if samples else {}
        return {name: value if group_by_chain else value[0] for name, value in chosen.items()}

    def _completed(self, deterministic: bool, discrete: bool) -> dict[str, Tensor]:
        fitted = self._fitted("sites")
        samples = fitted.with_discrete if discrete else self._samples
        return {**samples, **(fitted.deterministic_sites() if deterministic else {})}

    def diagnostics(self) -> dict[str, Any]:
        """``Result.diagnostics`` for each site and, as in Pyro, ``"divergences"`` (the indices of
        the draws) and ``"acceptance rate"`` for each chain."""
        result = self.result
        rates = (result.num_accepted.sum(-1) / result.num_iterations).tolist()
        keys = [_ChainKey(f"chain {chain}") for chain in range(len(rates))]
        found: dict[str, Any] = {"acceptance rate": dict(zip(keys, rates, strict=True))}
        if result.diverging is not None:
            found["divergences"] = {key: [] for key in keys}
            for chain, draw in result.diverging.nonzero().tolist():
                found["divergences"][keys[chain]].append(draw)
        return result.diagnostics() | found

    def table(self, prob: float = 0.9, sites: Sites = None) -> dict[str, list[Any]]:
        """The summary's columns, with a row for each coordinate of ``sites``, by default of all."""
        return self.result.table(prob, sites)

    def summary(self, prob: float = 0.9, sites: Sites = None) -> None:
        """Print a table of the posterior, with intervals of mass ``prob``, and the run's health."""
        self.result.summary(prob, sites)

    def plot(self, sites: Sites = None) -> Any:
        """A matplotlib figure of a few coordinates: the worst of ``sites``, by default of all."""
        return self.result.plot(sites)

    @restoring
    def predictive(
        self,
        num_samples: int | None = None,
        return_sites: Sites = None,
        *,
        resample: Sites = (),
        extend: Sites = (),
    ) -> Callable[..., dict[str, Tensor]]:
        """A function of the model's arguments, as Pyro's ``Predictive`` is. It gives
        ``{site: (draws, ...)}`` for the observed and the deterministic sites, and for the latents
        that it draws.

        Sites in ``resample`` are drawn anew from their prior, as for new groups. Sites in
        ``extend`` have grown along one axis, as for a forecast: their first entries are the fitted
        ones.
        """
        request = Request(
            None if num_samples is None else whole_number("num_samples", num_samples, 1),
            None if return_sites is None else site_names(return_sites, "return_sites"),
            site_names(resample or (), "resample"),
            site_names(extend or (), "extend"),
        )
        fitted = self._fitted("predictions")
        request.check(fitted.model)
        fitted.warn_of_changes()
        return restoring(
            lambda *args, **kwargs: fitted.predictions(request, _detached(args), kwargs)
        )

    @restoring
    def log_likelihood(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """``{site: (chains, draws, ...)}``: the log likelihood of each observation, for these
        arguments of the model or, with none, for those of the run. A factor inside a plate
        counts."""
        fitted = self._fitted("log likelihood")
        model = fitted.model
        if args or kwargs:
            with isolated(self._later_seed):
                model = self._bound((_detached(args), kwargs))
        names = scoring.likelihood_sites(model, True) or scoring.likelihood_names(model, True)
        if args or kwargs:
            return fitted.held_out_likelihood(model, names)
        fitted.warn_of_changes()
        return fitted.log_likelihood(names)

    @restoring
    def log_evidence(self) -> LogEvidence:
        """``(value, standard_error)`` of the log marginal likelihood, by bridge sampling."""
        if not self.result.num_samples:
            raise ValueError("The model has no continuous latent, and so no draws to bridge from.")
        if self._is_loaded and details_of(self.result).provenance is None:
            raise ValueError(
                "This result was saved by a release before 0.5, without the modes and copies that "
                "the evidence needs. Run the model again, with start_from."
            )
        model = self._model
        changed = self._fitted("evidence").changed_sites() if model else []
        # A finished run holds a recording of the model as it was, unless that has branches.
        runner = self._finale and self._finale.target.density.runner
        if changed and (not runner or runner.program.guards):
            raise ValueError(
                f"The model or its data have changed since the run, at {listed(changed)}, so the "
                "evidence would not be that of the fit. Restore them, or run again."
            )
        with isolated(self._later_seed):
            missing = normalizing.missing_log_mass(model, self.result.final_position[:3])
            with held_back():
                found = log_evidence(self._finale or self._finale_again())
        warn_of_doubt(found, self.result.warnings)
        return found._replace(value=found.value + missing)

    def _finale_again(self) -> Finale:
        """A driver that was loaded or pickled, or one of many, has not kept its chains."""
        result = self.result
        if details_of(result).provenance is not None:
            tuned = Settings(**result.tuning, compile=setup_of(self.kernel).settings.compile)
            ending = RunEnd.of(result)
            posterior = self._posterior_given(self._args, self._kwargs, self._seed, ending, tuned)
            self._finale = finale_of(result, posterior.target(None), tuned)
            return self._finale
        # A fit from an older folder of run_many is made again.
        options = replace(self._present_options(), checkpoint=None, process_group=None)
        again = copy.copy(self)
        again._hook_fn = None
        run = again._set_up(
            self._args, self._kwargs, options, self._seed, Progress(is_heard=False), False
        )[0]
        assert isinstance(run, Run)
        run.execute()
        self._finale = run.finale
        return self._finale

    @restoring
    def to_arviz(
        self,
        *,
        log_likelihood: bool | Sequence[str] = False,
        log_prior: bool = False,
        prior: bool = False,
        posterior_predictive: bool = False,
        include_deterministic: bool = False,
        include_discrete: bool = False,
        coords: dict[str, Any] | None = None,
        dims: dict[str, list[str]] | None = None,
    ) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x. It has the posterior,
        the sample statistics, the observed data, and the groups that are asked for. ``prior``
        brings ``prior_predictive`` too, and ``log_likelihood`` may name its sites."""
        found: dict[str, Mapping[str, Tensor]] = {"posterior": self._samples}
        if self._model is not None:
            fitted = self._fitted("sites")
            fitted.warn_of_changes()
            found["posterior"] = self._completed(include_deterministic, include_discrete)
            found["observed_data"], shortened = fitted.observed_data()
            dims = dims and {name: own for name, own in dims.items() if name not in shortened}
        if log_likelihood:
            fitted = self._fitted("log likelihood")
            names = scoring.likelihood_names(fitted.model, log_likelihood)
            found["log_likelihood"] = fitted.log_likelihood(names, on_host=True)
        if log_prior:
            found["log_prior"] = self._fitted("prior").log_prior()
        if posterior_predictive:
            found["posterior_predictive"] = self._fitted("predictions").posterior_predictive()
        if prior:
            found |= self._fitted("prior").prior([*found["posterior"]])
        found["sample_stats"] = sample_stats(self.result)
        return to_arviz(found, coords=coords, dims=dims)
