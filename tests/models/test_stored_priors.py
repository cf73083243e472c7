import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions.shape_utils import change_dist_size

from bayes_stcar import InputError, NowcastWarning
from bayes_stcar.models.stored_priors import StoredPriors, compile_key, fingerprint_of, priors_to_json


@pytest.mark.parametrize(
    "prior",
    [
        pm.Normal.dist([0.1, 0.5], tau=4),
        pm.HalfNormal.dist(2),
        pm.LogNormal.dist(np.log(0.3), 0.5),
        pm.Exponential.dist(3),
        pm.Beta.dist(mu=0.3, sigma=0.1),
        pm.Uniform.dist(-1, 1),
        pm.HalfStudentT.dist(3, 2),
        pm.TruncatedNormal.dist(0.5, 1, lower=0),
    ],
    ids=lambda prior: type(prior.owner.op).__name__,
)
def test_a_stored_prior_has_the_same_density(prior):
    restored = StoredPriors(priors_to_json({"a": prior}))["a"]
    densities = [
        pm.logp(change_dist_size(each, (2,)), np.array([0.2, 0.7])).eval(mode="FAST_COMPILE")
        for each in (prior, restored)
    ]
    np.testing.assert_allclose(*densities, rtol=1e-6)


def test_a_prior_with_a_random_parameter_is_not_frozen_at_one_draw():
    with pytest.warns(NowcastWarning, match="cannot be stored"):
        priors_to_json({"a": pm.Normal.dist(pm.Normal.dist(), 1)})


def test_a_file_can_name_nothing_but_a_distribution():
    with pytest.raises(InputError):
        StoredPriors('{"a": {"distribution": "warnings", "parameters": []}}')["a"]


def test_other_priors_have_another_fingerprint_and_another_compiled_graph():
    def mixed(mean, family=pm.Normal):
        return {"a": pm.Mixture.dist([0.5, 0.5], [family.dist(mean, 1), pm.Normal.dist(0, 1)])}

    assert fingerprint_of(mixed(1)) == fingerprint_of(mixed(1))
    assert len({fingerprint_of(each) for each in (mixed(1), mixed(2), mixed(1, pm.Laplace), {})}) == 4
    assert fingerprint_of(plain := {"a": pm.Gamma.dist(2, 1)}) == priors_to_json(plain)
    assert compile_key(plain) == compile_key({"a": pm.Gamma.dist(2, 1)})
    assert compile_key(plain) != compile_key({"a": pm.Gamma.dist(3, 1)})
    assert compile_key(once := mixed(1)) == compile_key(dict(once)) != compile_key(mixed(2))
    changing = {"a": pm.Normal.dist(mean := pytensor.shared(1.0), 1)}
    before = compile_key(changing)
    mean.set_value(2.0)
    assert compile_key(changing) != before
