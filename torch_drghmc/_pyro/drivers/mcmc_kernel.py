"""``DRGHMC``: the description of a run for our driver, and a full kernel for Pyro's."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from pyro.infer.autoguide.initialization import init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import Transform

from ..._base.alerts import warn
from ..._base.interrupts import restoring
from ..._base.layout import Layout
from ..._density.reuse import Store
from ..._engine.chains import Tuning
from ..._settings import MOST_PLATES, Settings, choose_seed, whole_number
from ..model.isolation import isolated
from ..model.posterior import NothingToSample, Posterior
from .single_chain import SingleChain

_NUTS_KEYWORDS = (
    "adapt_step_size", "adapt_mass_matrix", "full_mass", "use_multinomial_sampling", "jit_compile",
    "jit_options", "ignore_jit_warnings", "target_accept_prob", "max_tree_depth",
)  # fmt: skip


class Setup:
    """What the drivers need of a kernel, and tell it, beyond its public attributes."""

    def __init__(self, settings: Settings, transforms: dict[str, Transform]) -> None:
        self.settings, self.transforms, self.store = settings, transforms, Store()
        self.report_on(Layout({}), None)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_tuning": self.tuning}

    def report_on(self, layout: Layout, tuning: Tuning | Callable[[], Any] | None) -> None:
        """Where the attributes that NUTS has come from: a run under way, or its last tuning."""
        self.layout, self._tuning = layout, tuning

    @property
    def tuning(self) -> Tuning | None:
        return self._tuning() if callable(self._tuning) else self._tuning


def setup_of(kernel: DRGHMC) -> Setup:
    return kernel._setup


def set_potential(kernel: DRGHMC, posterior: Posterior | None) -> None:
    """As NUTS does, for a model."""
    if posterior is not None and posterior.model is not None:
        kernel.potential_fn = posterior.model.potential


class DRGHMC(MCMCKernel):
    """Delayed rejection generalized HMC, for ``torch_drghmc.MCMC`` or Pyro's own drivers.

    Args:
        model: A Pyro model.
        potential_fn: Instead, the negative log density of a dict of unconstrained tensors.
        init_strategy: Gives each site's start in constrained space, as for ``NUTS``.
        transforms: Maps from a site's support to unconstrained space, where the usual one
            does not serve.
        max_plate_nesting: Found from the model if not given.
        **settings: ``step_size``, ``damping``, ``max_proposals``, ``reduction_factor``,
            ``num_steps``, ``acceptance``, ``metric``, ``steps_per_sample``, ``compile``,
            ``reparameterize`` and ``modes``. None means tuned; a value means fixed.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[dict[str, Tensor]], Tensor] | None = None,
        *,
        init_strategy: Callable[..., Any] = init_to_uniform,
        transforms: dict[str, Transform] | None = None,
        max_plate_nesting: int | None = None,
        **settings: Any,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Give exactly one of model and potential_fn.")
        for name, value in (
            ("model", potential_fn if model is None else model),
            ("init_strategy", init_strategy),
        ):
            if not callable(value):
                raise TypeError(f"{name} must be callable, got {value!r}.")
        if ignored := [name for name in _NUTS_KEYWORDS if name in settings]:
            warn(f"DRGHMC tunes itself, and ignores these options of NUTS: {', '.join(ignored)}.")
        settings = {name: value for name, value in settings.items() if name not in ignored}
        own = ("model", "potential_fn", "init_strategy", "transforms", "max_plate_nesting")
        self._setup = Setup(Settings.from_keywords(settings, own), dict(transforms or {}))
        if max_plate_nesting is not None:
            max_plate_nesting = whole_number("max_plate_nesting", max_plate_nesting, 0, MOST_PLATES)
        self.model, self.potential_fn = model, potential_fn
        self.init_strategy, self.max_plate_nesting = init_strategy, max_plate_nesting
        self.transforms = dict(transforms) if transforms and model is None else None
        self._given_params: dict[str, Tensor] | None = None
        self._saved: list[str] | None = None
        self._chain: SingleChain | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Worker processes set themselves up.
        own = {} if self.model is None else {"potential_fn": None}
        return self.__dict__ | {"_chain": None} | own

    @property
    def step_size(self) -> float:
        """Of the first proposal. As for NUTS, it is 1 before a run unless it was given."""
        tuning = self._setup.tuning
        return tuning.step_size if tuning else self._setup.settings.step_size or 1.0

    @property
    def inverse_mass_matrix(self) -> dict[tuple[str, ...], Tensor]:
        """As for NUTS: a vector or a matrix, under the names of the sites in order."""
        tuning = self._setup.tuning
        return {tuple(self._setup.layout.shapes): tuning.metric.inverse_mass()} if tuning else {}

    def clear_cache(self) -> None:
        """Drop the recordings that are kept for later runs. Also the draws that were computed
        ahead, as after a change to the chain's state."""
        self._setup.store.clear()
        if self._chain:
            self._chain.forget()

    @property
    def save_params(self) -> list[str]:
        """Sorted, because Pyro's drivers pack sites in this order and unpack them sorted."""
        if self._saved is None:
            raise AttributeError("save_params")
        return self._saved

    @save_params.setter
    def save_params(self, names: Iterable[str]) -> None:
        self._saved = sorted({names} if isinstance(names, str) else set(names))

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        return self._chain.initial_params if self._chain else self._given_params

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor] | None) -> None:
        self._given_params, self._chain = params, None

    @restoring
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        seed = choose_seed(None)
        given = {name: value[None] for name, value in (self._given_params or {}).items()}
        self._setup.store.trim()
        with isolated(seed):
            try:
                posterior = Posterior(
                    self,
                    self._setup.settings,
                    args,
                    kwargs,
                    given,
                    self._setup.transforms,
                    seed,
                    self._setup.store,
                    warmup_steps,
                )
            except NothingToSample:
                self._given_params, self.transforms = {}, {}
                return
            chain = self._chain = SingleChain(
                posterior, self._setup.settings, seed, warmup_steps, self._saved
            )
        self._setup.report_on(posterior.coordinates, lambda: chain.tuning)
        set_potential(self, posterior)
        # A driver holds on to this dict from its first run, so it is updated in place.
        self.transforms = {} if self.transforms is None else self.transforms
        self.transforms.clear()
        self.transforms.update({name: t.inv for name, t in posterior.transforms.items()})

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        if self._chain is None and self._given_params == {}:
            return params
        if self._chain is None:
            raise RuntimeError("Call setup() before sample().")
        return self._chain.sample(params)

    def logging(self) -> dict[str, str]:
        return self._chain.logging() if self._chain else {}

    @restoring
    def diagnostics(self) -> dict[str, Any]:
        """Of the draws so far. Warns if they should not be trusted."""
        return self._chain.diagnostics() if self._chain else {}

    def cleanup(self) -> None:
        self._setup.report_on(self._setup.layout, self._setup.tuning)
        self._chain = self._given_params = None
