import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks import __main__ as listing
from benchmarks import references
from benchmarks.generated import grammar, judge, quadrature
from benchmarks.models import registry
from benchmarks.speed import verdict
from torch_drghmc._pyro.model.bound import BoundModel

pytestmark = pytest.mark.slow


def test_the_listing_has_every_command_that_the_manual_gives(capsys):
    listing.main()
    listed = capsys.readouterr().out.split()
    root = Path(__file__).parents[1]
    manual = "".join(page.read_text(encoding="utf-8") for page in (root / "docs").glob("*.md"))
    assert {*re.findall(r"-m (benchmarks\.[\w.]+)", manual)} <= {*listed}
    assert "eight_schools" in listed


def test_every_suite_binds_a_model_that_runs():
    for name, suite in registry.suites().items():
        if name != "real":  # Those need posteriordb.
            model = registry.bound(f"{name}/{[entry for entry in suite if entry != 'surgical'][0]}")
            assert BoundModel(model, (), {}, {}, None).latents


@pytest.mark.parametrize("name", registry.suites()["fields"])
def test_a_realistic_program_has_a_finite_density(name):
    model = BoundModel(registry.bound(f"fields/{name}"), (), {}, {}, None)
    assert model.log_prob(torch.linspace(-0.1, 0.1, model.coordinates.size)).isfinite()


def test_exact_references_agree_with_exact_draws():
    z = np.random.default_rng(0).normal(size=(1, 2_000_000, 2))
    banana = np.stack([1 + z[..., 0], (1 + z[..., 0]) ** 2 + 0.1 * z[..., 1]], -1)
    reference = references.reference("banana")
    assert reference.errors(references.moments_of(banana)).max() < 4 / 2_000_000**0.5
    np.testing.assert_allclose(reference.sd[2:], (banana**2).std((0, 1)), rtol=0.03)


def conjugate():
    """Its posterior is Normal(0.8, 0.2 ** 0.5)."""
    law = stats.norm()
    prior = grammar.Prior("", law.logpdf, law.ppf, lambda u: u, lambda x: x)
    return grammar.Generated("", {"x": prior}, {"x": 0.0}, lambda x: -2 * (x - 1) ** 2, ())


def test_the_judge_passes_exact_draws_and_fails_a_lost_tail():
    model, posterior = conjugate(), stats.norm(0.8, 0.2**0.5)
    exact = quadrature.marginals(model)
    np.testing.assert_allclose(posterior.cdf(exact["x"]["quantiles"]), quadrature.LEVELS, atol=5e-3)
    draws = 0.8 + 0.2**0.5 * torch.randn(1000)
    assert judge.largest_z(model, exact, {"x": draws}, ())[0] < 4
    assert judge.largest_z(model, exact, {"x": draws[draws < posterior.ppf(0.9)]}, ())[0] > 5


def test_quadrature_refuses_a_posterior_that_its_grid_cuts_off():
    with pytest.raises(quadrature.Unresolved):
        quadrature.marginals(conjugate()._replace(log_likelihood=lambda x: -2 * (x - 7.5) ** 2))


# The later models have a curved ridge, a plateau aslant the axes, and a narrow mirror image.
@pytest.mark.parametrize("seed", [*range(20), 123, 204, 101679])
def test_a_generated_model_is_right_and_good(seed):
    model = grammar.generate(seed)
    try:
        exact = quadrature.marginals(model)
    except quadrature.Unresolved:
        pytest.skip("quadrature does not converge")
    record = judge.run(model, exact, seed, limit=120)
    assert record["outcome"] == "right, good", f"{record}\n{model.source}"


def test_a_missing_neck_is_marked_as_biased():
    z = np.random.default_rng(0).normal(size=(8, 1000, 10))
    draws = np.concatenate([3 * z[..., :1], z[..., 1:] * np.exp(1.5 * z[..., :1])], -1)
    assert not verdict.judge(draws, "funnel", None)["biased"]
    draws[..., 0] = draws[..., 0].clip(min=-4.9)
    assert verdict.judge(draws, "funnel", None)["biased"]


def test_a_tiny_run_of_the_papers_experiments_and_its_resumption(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    from benchmarks.paper import __main__ as paper

    # NumPyro is no test dependency, so the tuning that it would lend is given.
    tuning = {"step_size": 0.05, "inverse_mass": [1.0, 1.0], "steps": 4}
    monkeypatch.setattr(paper, "borrowed", lambda target, options: tuning)
    arguments = f"--quick --budget 200 --grid 3 --experiments step_sizes samplers --out {tmp_path}"
    arguments += " --samplers DR-HMC DR-G-HMC"
    paper.main(arguments.split())
    first = capsys.readouterr()
    run = json.loads((tmp_path / "paper-banana-DR-G-HMC-20-200.json").read_text())
    assert (
        run["gradients"][-1] == pytest.approx(200, rel=0.1) and np.median(run["mean_error"][-1]) < 2
    )
    assert len(list(tmp_path.glob("*.png"))) == 2
    paper.main(arguments.split())
    second = capsys.readouterr()
    assert second.out == first.out and "running" in first.err and not second.err


def test_a_costly_case_is_counted_in_the_quickest_of_pyros_gradients(tmp_path, monkeypatch, capsys):
    from benchmarks.speed import large

    def launch(sampler, case, seed, limit):
        told = ["a warning"] * (seed == 3)
        return {"seconds": 10 * seed, "pyro": seed / 100, "inside": 0, "peak": seed, "told": told}

    monkeypatch.setattr(large, "launch", launch)
    large.print_case("gp_200", SimpleNamespace(out=tmp_path, seeds=[1, 2, 3]))
    row = "| gp_200 | 20 (10 to 30) | 2,000 (1,000 to 3,000) | 0% | 3.00 | 1 |  |"
    assert capsys.readouterr().out.strip() == row
