import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayes_stcar.errors import InputError
from bayes_stcar.models.priors import register_priors

MEAN, COVARIANCE = [0.5, 0.1], [[1.0, -0.8], [-0.8, 1.0]]


def model_with(priors, dims):
    with pm.Model(coords={"lag": [1, 2], "region": range(3)}) as model:
        register_priors({name: (pm.Normal.dist(), own) for name, own in dims.items()}, priors)
    return model


@pytest.mark.parametrize("dims", [("lag",), ("region", "lag")])
@pytest.mark.parametrize("joint", [False, True])
def test_a_vector_or_multivariate_prior_has_its_density(dims, joint):
    prior = pm.MvNormal.dist(MEAN, COVARIANCE) if joint else pm.Normal.dist(MEAN, 1)
    value = np.random.default_rng(0).standard_normal((3, 2)[-len(dims) :])
    found = model_with({"r": prior}, {"r": dims}).compile_logp(mode="FAST_COMPILE")({"r": value})
    assert found == pytest.approx(
        stats.multivariate_normal(MEAN, COVARIANCE if joint else 1).logpdf(value).sum()
    )


@pytest.mark.parametrize("dims", [(), ("region",)])
def test_two_variables_can_share_a_prior(dims):
    both = pm.MvNormal.dist(MEAN, COVARIANCE)
    model = model_with({"a": pm.math.exp(both[0]), "b": both[1]}, {"a": dims, "b": dims})
    a, b = pm.draw([model["a"], model["b"]], 500, random_seed=0, mode="FAST_COMPILE")
    assert len(model.free_RVs) == 1 and a.shape == (500, 3)[: 1 + len(dims)]
    np.testing.assert_allclose(np.cov(np.log(a).ravel(), b.ravel()), COVARIANCE, atol=0.15)


@pytest.mark.parametrize(("dims", "means"), [((), [0, 0]), (("lag",), [0, 0, 0])])
def test_a_prior_of_another_shape_is_refused(dims, means):
    for prior in (pm.Normal.dist(means), pm.MvNormal.dist(means, np.eye(len(means)))):
        with pytest.raises(InputError, match="has the shape"):
            model_with({"r": prior}, {"r": dims})
