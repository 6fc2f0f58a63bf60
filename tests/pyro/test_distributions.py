"""Each continuous distribution of Pyro as a prior: the batched density is Pyro's own."""

import inspect
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from ..helpers import BACK_ENDS, both_back_ends
from .test_pyro_models import assert_density_is_pyros

pytestmark = pytest.mark.slow

ONE, HALF, TWO = torch.tensor(1.0), torch.tensor(0.5), torch.tensor(2.5)
VECTOR, EYE = torch.tensor([0.5, 1.5]), torch.eye(2)
COVARIANCE = EYE + 0.3
NORMAL, NORMAL2 = dist.Normal(0.0, 1.0), dist.MultivariateNormal(VECTOR, COVARIANCE)
NORMAL1 = dist.MultivariateNormal(torch.zeros(1), torch.eye(1))

ARGUMENTS = {
    "AffineBeta": (TWO, TWO, ONE, TWO),
    "AsymmetricLaplace": (ONE, TWO, HALF),
    "AVFMultivariateNormal": (VECTOR, EYE, torch.ones(2, 1, 2)),
    "Beta": (TWO, HALF),
    "Cauchy": (ONE, TWO),
    "Chi2": (TWO,),
    "ContinuousBernoulli": (torch.tensor(0.3),),
    "Dirichlet": (torch.tensor([1.0, 2.0, 3.0]),),
    "Exponential": (TWO,),
    "FisherSnedecor": (TWO, TWO),
    "FoldedDistribution": (NORMAL,),
    "Gamma": (TWO, HALF),
    "GaussianHMM": (NORMAL2, EYE, NORMAL2, EYE, NORMAL2, None, 3),
    "GeneralizedPareto": (ONE, TWO, -HALF),
    "Gumbel": (ONE, TWO),
    "HalfCauchy": (TWO,),
    "HalfNormal": (TWO,),
    "Independent": (dist.Normal(VECTOR, 1.0), 1),
    "IndependentHMM": (
        dist.GaussianHMM(*[NORMAL1, torch.eye(1)] * 2, NORMAL1, duration=2).expand([2]),
    ),
    "InverseGamma": (TWO, TWO),
    "Kumaraswamy": (TWO, TWO),
    "Laplace": (ONE, TWO),
    "LKJ": (3, TWO),
    "LKJCholesky": (3, TWO),
    "LKJCorrCholesky": (3, TWO),
    "Logistic": (ONE, TWO),
    "LogisticNormal": (VECTOR, VECTOR),
    "LogNormal": (ONE, HALF),
    "LowRankMultivariateNormal": (VECTOR, torch.ones(2, 1), VECTOR),
    "MaskedDistribution": (NORMAL, torch.tensor(True)),
    "MaskedMixture": (torch.tensor(True), NORMAL, dist.Normal(1.0, 2.0)),
    "MixtureOfDiagNormals": (EYE, COVARIANCE, VECTOR),
    "MixtureOfDiagNormalsSharedCovariance": (EYE, VECTOR, VECTOR),
    "MultivariateNormal": (VECTOR, COVARIANCE),
    "MultivariateStudentT": (TWO, VECTOR, EYE),
    "NanMaskedMultivariateNormal": (VECTOR, COVARIANCE),
    "NanMaskedNormal": (ONE, TWO),
    "Normal": (ONE, TWO),
    "OMTMultivariateNormal": (VECTOR, EYE),
    "Pareto": (ONE, TWO),
    "RelaxedBernoulli": (HALF, HALF),
    "RelaxedBernoulliStraightThrough": (HALF, HALF),
    "RelaxedOneHotCategorical": (HALF, VECTOR),
    "RelaxedOneHotCategoricalStraightThrough": (HALF, VECTOR),
    "SineBivariateVonMises": (HALF, HALF, TWO, TWO, HALF),
    "SineSkewed": (dist.VonMises(VECTOR, 1.0).to_event(1), VECTOR / 4),
    "SkewLogistic": (ONE, TWO, HALF),
    "SoftAsymmetricLaplace": (ONE, TWO, HALF),
    "SoftLaplace": (ONE, TWO),
    "Stable": (torch.tensor(1.5), HALF),
    "StableWithLogProb": (torch.tensor(1.5), HALF),
    "StudentT": (TWO, ONE, TWO),
    "TransformedDistribution": (NORMAL, [dist.transforms.SoftplusTransform()]),
    "TruncatedPolyaGamma": (ONE,),
    "Uniform": (HALF, TWO),
    "VonMises": (HALF, TWO),
    "Weibull": (TWO, HALF),
}


@pytest.mark.parametrize("name", [name for name in ARGUMENTS if hasattr(dist, name)])
@both_back_ends
def test_prior(name, back_end):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        density = assert_density_is_pyros(
            lambda: pyro.sample("x", getattr(dist, name)(*ARGUMENTS[name])), back_end
        )
    assert [type(density.runner)] == BACK_ENDS[back_end], density.batched.obstacle


# Pyro's NUTS takes none of these as a prior. The last three are tested with other models.
WITHOUT_A_DENSITY_OR_MAP = """
    CoalescentTimes CoalescentTimesWithRate Delta Empirical GaussianScaleMixture GaussianMRF
    GammaGaussianHMM GroupedNormalNormal LinearHMM ProjectedNormal Rejector Unit VonMises3D
    ImproperUniform MixtureSameFamily Wishart
"""
DISCRETE_OR_ABSTRACT = """
    Bernoulli Binomial Categorical Geometric Multinomial Poisson Matching OrderedLogistic
    SpanningTree DiscreteHMM Distribution ExponentialFamily OneHot
"""


def test_the_sweep_is_complete():
    left_out = {
        name
        for name, kind in vars(dist).items()
        if inspect.isclass(kind) and issubclass(kind, dist.Distribution) and name not in ARGUMENTS
        if not any(part in name for part in DISCRETE_OR_ABSTRACT.split())
    }
    assert left_out <= set(WITHOUT_A_DENSITY_OR_MAP.split())
