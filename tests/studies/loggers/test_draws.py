"""What samplers write beside their draws. All draws are simulated."""

import numpy as np
import pytest

from oed import InputError
from studies.errors import StudyWarning
from studies.schema.chain import read_chain
from studies.schema.prior_table import read_prior

pytestmark = pytest.mark.filterwarnings("error::studies.errors.StudyWarning")

RANDOM = np.random.default_rng(0)
K, OTHER = RANDOM.normal([[16], [3]], 0.3, (2, 400))
LOGS = -20 * (K - 16) ** 2 - 700
SHARES = np.exp(LOGS - LOGS.max())


def table(columns, separator=","):
    lines = (separator.join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return "\n".join([separator.join(columns), *lines, ""])


@pytest.fixture
def chain(saved):
    def read(content, used=None, **keys):
        path = saved(table(content) if isinstance(content, dict) else content)
        return read_chain({"file": path.name, **keys}, path.parent, used)

    return read


@pytest.mark.parametrize("used", [None, ["k"]])
@pytest.mark.parametrize(
    "columns",
    [
        {"logl": LOGS, "logwt": LOGS, "logvol": -K, "logz": -OTHER, "ncall": [3] * 400},
        {".log_weight": LOGS, ".chain": [1] * 400, ".draw": range(400)},
        {"log_weights": LOGS, "weights": SHARES},
        {"sample_weight": SHARES},
        {"weight": SHARES, "minuslogpost": K, "minuslogprior__0": K, "chi2": K, "chi2__bar": K},
    ],
)
def test_weights_are_found(chain, columns, used):
    found = chain({"k": K} | columns, used)
    assert found.names == ["k"]
    np.testing.assert_allclose(found.weights, SHARES)


def test_cobayas_own_layout(chain):
    names = "#" + "".join(f"{name:>15}" for name in ("weight", "minuslogpost", "k", "chi2"))[1:]
    found = chain(
        names + "\n" + "".join(f"{1 + n % 3:15}{2.5:15}{K[n]:15.6f}{5:15}\n" for n in range(50))
    )
    assert found.names == ["k"] and found.weights[:3].tolist() == [1, 2, 3]


def test_a_log_weight_of_minus_infinity_is_a_weight_of_zero(chain):
    found = chain({"k": [1, 2, 3, 4], "lnw": ["-inf", "-1e300", 0, -1]}, weights="lnw")
    assert found.weights.tolist() == [0, 0, 1, np.exp(-1)]
    with pytest.raises(InputError, match=r"line 3: p is negative.*log_weight"):
        chain({"k": [1, 2], "p": [1, -1]}, weights="p")


@pytest.mark.parametrize("name", ["wt", "w", "nested_weight", "multiplicity"])
def test_unused_weights_are_pointed_out(chain, name):
    with pytest.warns(StudyWarning, match=f"'{name}' looks like weights"):
        assert chain({"k": K, name: SHARES}, ["k"]).weights is None


@pytest.mark.parametrize("name", ["Lp", "lp", "step", "weight", "logl", "chain"])
def test_a_column_that_the_specimen_uses_is_a_parameter(saved, name):
    path = saved(table({"k": K, name: OTHER, "draw": range(400)}))
    prior = read_prior({"samples": path.name}, None, path.parent, {"k", name})
    assert prior.names == ("k", name)


def test_for_a_users_model_the_values_tell_parameters_from_records(chain):
    assert chain({"k": K, "Lp": OTHER, "step": OTHER / 9, "w": K}).names == ["k", "Lp", "step", "w"]
    assert chain({"step": range(400), "k": K, "lp": LOGS}).names == ["k"]
    with pytest.warns(StudyWarning, match="'logp' is taken as the sampler's log density"):
        assert chain({"k": K, "logp": -OTHER}).names == ["k"]
    with pytest.warns(StudyWarning, match="'weight' is taken as the weights"):
        assert chain({"k": K, "weight": OTHER}).names == ["k"]
    assert chain({"k": K, "weight": OTHER}, columns=["k", "weight"]).weights is None


def stan(settings, warmup, ending="# Adaptation terminated\n# Step size = 0.5\n"):
    draws = "".join(f"-1,{k}\n" for k in K[:20])
    return (
        f"{settings}lp__,k\n" + "-9,5.0\n" * warmup + f"{ending}{draws}# \n#  Elapsed Time: 1 s\n"
    )


SAVED = "#     num_warmup = 10\n#     save_warmup = true\n#     thin = 2\n"


@pytest.mark.parametrize("chains", [1, 3])
@pytest.mark.parametrize(
    "text",
    [stan(SAVED, 5), stan("", 5), stan(SAVED, 5, ""), stan("# warmup=5\n# save_warmup=1\n", 5)],
)
def test_stans_warmup_is_left_out(chain, text, chains):
    with pytest.warns(StudyWarning, match=f"{5 * chains} draws of the warm-up were left out"):
        assert chain(text * chains).points[:, 0].tolist() == K[:20].tolist() * chains


def test_a_chain_without_its_warmup_is_kept_whole(chain):
    assert len(chain(2 * stan(SAVED.replace("true", "0"), 0)).points) == 40
    with pytest.warns(StudyWarning, match="step size keeps changing"):
        assert len(chain({"lp__": LOGS, "stepsize__": OTHER, "k": K}).points) == 400


@pytest.mark.parametrize(("name", "flags"), [("warmup", (1, 0)), ("tune", ("True", "False"))])
def test_a_flag_marks_the_warmup(chain, name, flags):
    with pytest.warns(StudyWarning, match="100 draws of the warm-up"):
        found = chain({name: [flags[0]] * 100 + [flags[1]] * 300, "k": K})
    assert found.names == ["k"] and found.points[:, 0].tolist() == K[100:].tolist()
