"""SBML files give the hazards that their mathematics says, and the test suite's moments."""

import itertools
import math

import jax
import libsbml
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import sdejax as sj

from .checks import assert_mean, assert_normal_moments
from .estimators import dataset_of

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("double")]


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, start, amounts=True, boundary=False):
    flags = f'hasOnlySubstanceUnits="{amounts}" boundaryCondition="{boundary}"'
    flags = flags.replace("True", "true").replace("False", "false")
    return f'<species id="{name}" compartment="cell" {start} {flags} constant="false"/>'


def reaction(name, left, right, law, local="", reversible="false"):
    def side(tag, counts):
        each = '<speciesReference species="{}" stoichiometry="{}" constant="true"/>'
        return f"<{tag}>{''.join(each.format(*item) for item in counts.items())}</{tag}>"

    return (
        f'<reaction id="{name}" reversible="{reversible}">{side("listOfReactants", left)}'
        f"{side('listOfProducts', right)}<kineticLaw>{mathml(law)}"
        f"<listOfLocalParameters>{local}</listOfLocalParameters></kineticLaw></reaction>"
    )


def rule(name, formula, tag="assignmentRule", attribute="variable"):
    return f'<{tag} {attribute}="{name}">{mathml(formula)}</{tag}>'


@pytest.fixture
def read(tmp_path):
    def read(rates=None, scale=None, units="item", exact=False, **lists):
        lists = {
            "Compartments": '<compartment id="cell" size="2" constant="true"/>',
            "Species": species("A", 'initialAmount="6"') + species("B", 'initialAmount="4"'),
            "Parameters": '<parameter id="k" value="3" constant="true"/>'
            '<parameter id="v" constant="false"/>',
            "Reactions": reaction("R", {"A": 1}, {"B": 1}, "k * A"),
        } | lists
        body = "".join(f"<listOf{name}>{text}</listOf{name}>" for name, text in lists.items())
        (tmp_path / "model.xml").write_text(
            '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
            f'<model substanceUnits="{units}">{body}</model></sbml>'
        )
        return sj.read_sbml(tmp_path / "model.xml", rates, scale=scale, exact=exact)

    return read


def hazards(network, initial, t=0.0):
    x = np.array([initial[name] for name in network.states])
    return jax.jit(lambda t, x: network.hazards(t, x))(t, x).tolist()


def test_concentrations_locals_boundaries_functions_and_rules(read):
    hill = mathml("lambda(k, A, k / (A + k))")
    lists = {
        "FunctionDefinitions": f'<functionDefinition id="hill">{hill}</functionDefinition>',
        "Species": species("A", 'initialConcentration="5"', amounts=False)
        + species("B", "")
        + species("E", 'initialAmount="8"', amounts=False, boundary=True),
        "InitialAssignments": rule("B", "k * A", "initialAssignment", "symbol"),
        "Rules": rule("v", "k * B + time"),
        "Reactions": reaction(
            "R", {"A": 1, "E": 1}, {"B": 2}, "k * A * E", '<localParameter id="k" value="0.5"/>'
        )
        + reaction("S", {"B": 1}, {}, "cell * v * hill(A, B)"),
    }
    network, initial = read(**lists)
    assert initial == {"A": 10, "B": 15}
    assert network.stoichiometry.tolist() == [[-1, 0], [2, -1]]
    assert hazards(network, initial, t=1.0) == pytest.approx([0.5 * 5 * 4, 2 * 46 * 5 / 20])
    assert network.quantity("A")(np.array([7.0, 0.0]), network) == 3.5

    network, initial = read({"R_k": 1, "k": 2, "v": 1, "E": 2}, scale=100, **lists)
    assert initial == {"A": 1000, "B": 1000}
    assert hazards(network, initial) == pytest.approx([100 * 5 * 1, 100 * 2 * 5 / 15])

    network, initial = read({"k": dist.LogNormal()}, **lists)
    assert isinstance(network.rates["k"], dist.LogNormal)
    assert initial["B"](read({"k": 7}, **lists)[0]) == 35


def test_every_operation(read):
    a = 6
    expected = {
        "A^2 / 4 - -1 + 2^-1": 10.5,
        "root(3, A) + sqrt(A) + log(2, A) + log10(A) + ln(A)": (
            a ** (1 / 3) + a**0.5 + math.log2(a) + math.log10(a) + math.log(a)
        ),
        "floor(A / 4) + 10 * ceil(A / 4) + abs(-A) + factorial(A)": 747,
        "piecewise(1, A < 2, 2, 3 < A < 7, 3, A > 0, 4)": 2,
        "piecewise(1, !(A == 6) || A >= 7, 2, xor(A != 6, true) && A <= 6)": 2,
        "max(1, A, 2) + min(A, 2) + rem(A, 4) + quotient(A, 4) + implies(false, false)": 12,
        "exp(1) / exponentiale + cos(pi * A) + sec(A) + arccoth(A) + tanh(A)": (
            2 + 1 / math.cos(a) + math.atanh(1 / a) + math.tanh(a)
        ),
    }
    laws = "".join(reaction(f"R{i}", {"A": 1}, {}, law) for i, law in enumerate(expected))
    assert hazards(*read(Reactions=laws)) == pytest.approx(list(expected.values()))


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("cell * (k * A - 5 * B)", [36, 40]),
        ("(k * A + -1 * B) / (1 + A - B)", [6, 4 / 3]),
        ("k * A * (A - 1) / 2", [45]),
    ],
)
def test_a_net_rate_is_two_reactions(law, expected, read):
    network, initial = read(Reactions=reaction("R", {"A": 2}, {"B": 1}, law, reversible="true"))
    assert hazards(network, initial) == pytest.approx(expected)
    assert network.stoichiometry.T.tolist() == [[-2, 1], [2, -1]][: len(expected)]
    assert min(hazards(network, {"A": 0.5, "B": 0.0})) == 0


@pytest.mark.parametrize("is_boundary", [False, True])
@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("(A - B) * 1000 / (810 + A + B)", [100, 90]),
        ("piecewise(A - B, time < 50, 0)", [100, 90]),
        ("piecewise(0, time > 50, k * (A - B), time < 1, A)", [300, 270]),
        ("2 * piecewise(A, time > 50, -B)", [0, 180]),
        ("A - 30 * k", [100, 90]),
        ("k * (A - 30)", [300, 90]),
        ("-(B - A)", [100, 90]),
        ("(B - A) / -2", [50, 45]),
        ("-k * (B - A)^1", [300, 270]),
        ("A + minus_one * B", [100, 90]),
        ("k * A * (1 - B / (A * 2))", [300, 135]),
        ("(1 - k / 4) * (A - B)", [25, 22.5]),
        ("(200 - B) * (A - B) / 110", [100, 90]),
        ("k * (190 - B) - B", [300, 90]),
        ("A - k * (190 - A)", [100, 270]),
        ("A * (1 - B / 180) - B", [50, 90]),
        ("A * (A - 1) / 2 - B * (B - 1) / 2", [4950, 4005]),
        ("A * A - A - B", [9900, 90]),
        ("k * (A - B) + (A - B) / 10", [310, 279]),
        ("k * (A - B) - B", [300, 360]),
        ("A - k * (B - A)", [400, 270]),
        ("A / (1 + A / 100 + B / 90) - B / (1 + A / 100 + B / 90)", [100 / 3, 30]),
        ("net(A, B) * v", [200, 180]),
        ("(1 - k / 4) * A", [25]),
        ("A / (10 + A + B)", [0.5]),
    ],
)
def test_each_way_to_write_a_reversible_law(law, expected, is_boundary, read):
    network, initial = read(**reversible(law, is_boundary))
    assert hazards(network, initial) == pytest.approx(expected)
    assert network.stoichiometry[0].tolist() == [-1, 1][: len(expected)]


def reversible(law, is_boundary=False, flag="true"):
    net = mathml("lambda(a, b, a - b)")
    return {
        "FunctionDefinitions": f'<functionDefinition id="net">{net}</functionDefinition>',
        "Species": species("A", 'initialAmount="100"')
        + species("B", 'initialAmount="90"', boundary=is_boundary),
        "Parameters": '<parameter id="k" value="3" constant="true"/><parameter id="v" '
        'constant="false"/><parameter id="minus_one" value="-1" constant="true"/>',
        "Rules": rule("v", "k - 1"),
        "Reactions": reaction("R", {"A": 1}, {"B": 1}, law, reversible=flag),
    }


def test_a_backward_rate_that_is_estimated_counts_though_the_file_has_none(read):
    lists = reversible("A - k") | {"Parameters": '<parameter id="k" value="0" constant="true"/>'}
    lists.pop("Rules")
    assert read({"k": dist.LogNormal()}, **lists)[0].names == ("R", "R reversed")


@pytest.mark.parametrize("is_boundary", [False, True])
@pytest.mark.parametrize(
    ("law", "net"), [("ln(A / B)", math.log), ("(A / B - 1)^3", lambda ratio: (ratio - 1) ** 3)]
)
def test_a_reversible_law_that_cannot_be_split_warns_and_keeps_its_drift(
    law, net, is_boundary, read
):
    with pytest.warns(UserWarning, match="'R' cannot be split"):
        network, _ = read(**reversible(law, is_boundary))
    for amount in (100.0, 45.0):
        x = np.array([amount, 90.0])[: len(network.states)]
        assert network.drift(0.0, x)[0] == pytest.approx(-net(amount / 90))
        assert network.in_domain(0.0, x)


@pytest.mark.parametrize(
    ("law", "flag", "message"),
    [("max(A - B, 0)", "true", "cannot be split"), ("A - B", "false", "marked as irreversible")],
)
def test_a_difference_that_is_read_as_one_reaction_warns(law, flag, message, read):
    with pytest.warns(UserWarning, match=message):
        assert hazards(*read(**reversible(law, flag=flag))) == [10]


def test_an_exact_network_counts_whole_molecules(read):
    network, initial = read(
        Species=species("A", 'initialAmount="3"'),
        Reactions=reaction("R", {"A": 1}, {}, "0.1 * A"),
        exact=True,
    )
    model = sj.Model(network, {"y": sj.obs.Exact("A")}, initial)
    assert_mean(sj.simulate(model, [10], draws=1000)["y"] == 3, math.exp(-3))


def test_a_files_start_holds_at_time_zero(read):
    network, initial = read(
        Species=species("A", 'initialAmount="100"'),
        Reactions=reaction("R", {"A": 1}, {}, "0.1 * A"),
    )
    observe, table = {"y": sj.obs.Normal("A", 1.0)}, pd.DataFrame({"time": [10, 20], "y": [37, 13]})
    drawn = sj.simulate(sj.Model(network, observe, initial), [10, 20], draws=1000, jumps=True)
    for time in (10, 20):
        assert_mean(drawn["A.latent"][drawn["time"] == time], 100 * math.exp(-0.1 * time))
    for start, t0, first in (
        (initial, None, 0),
        ({"A": dist.LogNormal()}, None, 0),
        (initial, 5, 5),
    ):
        assert dataset_of(sj.Model(network, observe, start, t0), table).time[0] == first
    assert dataset_of(sj.Model(network, {"y": sj.obs.Exact("A")}), table).time[0] == 10


def test_a_pair_that_vanishes_is_one_reaction_though_called_reversible(read):
    law = reaction("R", {"A": 2}, {}, "k * A * (A - 1) / 2", reversible="true")
    assert hazards(*read(Reactions=law)) == [45]


EVENT = (
    '<event id="pulse" useValuesFromTriggerTime="true"><trigger initialValue="true" '
    f'persistent="true">{mathml("time > 1")}</trigger></event>'
)
LOOP = f'<functionDefinition id="f">{mathml("lambda(x, f(x))")}</functionDefinition>'


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Events": EVENT}, "the event 'pulse'"),
        ({"Rules": rule("v", "k", "rateRule")}, "rate rule for 'v'"),
        ({"Rules": f"<algebraicRule>{mathml('v - k')}</algebraicRule>"}, "algebraic rule"),
        ({"Rules": rule("v", "v + 1")}, "'v' is defined in terms of itself"),
        ({"Rules": rule("v", "f(1)"), "FunctionDefinitions": LOOP}, "circular"),
        ({"Reactions": reaction("R", {"A": 1}, {}, "delay(A, 1)")}, "'R' uses delay"),
        ({"Reactions": reaction("R", {"A": 0.5}, {}, "A")}, "stoichiometry 0.5"),
        ({"Reactions": reaction("R", {"A": 1}, {}, "v")}, r"no value to \['v'\]"),
        ({"Reactions": reaction("R", {"A": 1}, {}, "__import__(A)")}, "not defined"),
        ({"Reactions": reaction("R", {"A": 1}, {"B": 1}, "B - A")}, "-2 at the start"),
        ({"Species": species("A", "") + species("B", "")}, "initial amount"),
        ({"Reactions": "<reaction"}, "not valid SBML"),
        ({"rates": {"K": 1.0}}, r"names \['K'\]"),
        ({"rates": {"v": 1.0}}, "nothing in the model depends"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, message, read):
    with pytest.raises(ValueError, match=message):
        read(**options)


def test_moles_are_not_molecules(read):
    with pytest.warns(UserWarning, match="scale="):
        read(units="mole")
    assert read(units="mole", scale=10)[1] == {"A": 60, "B": 40}


@pytest.mark.slow
@pytest.mark.parametrize("case", [1, 9, 11, 19, 24, 27, 30, 37])
def test_the_test_suites_moments(case, outside):
    network, initial = sj.read_sbml(outside(f"field/sbml/{case:05}-sbml-l3v1.xml"))
    exact = pd.read_csv(outside(f"field/sbml/{case:05}-results.csv")).set_index("time")
    names = [column.removesuffix("-sd") for column in exact if column.endswith("-sd")]
    model = sj.Model(
        network, {n: sj.obs.Normal(network.quantity(n), 1e-20) for n in names}, initial
    )
    drawn = sj.simulate(model, [0, 5, 50], draws=4000, jumps=True)
    for time, name in itertools.product((5, 50), names):
        amounts = drawn[f"{name}.latent" if name in network.states else name][drawn["time"] == time]
        mean, sd = exact.loc[time, [f"{name}-mean", f"{name}-sd"]]
        assert_normal_moments(amounts.round(9), mean, sd**2)


@pytest.mark.slow
@pytest.mark.parametrize("case", [1, 11, 30])
def test_the_diffusion_has_them_too_where_counts_are_large(case, outside):
    network, initial = sj.read_sbml(outside(f"field/sbml/{case:05}-sbml-l3v1.xml"))
    exact = pd.read_csv(outside(f"field/sbml/{case:05}-results.csv")).set_index("time")
    name = network.states[0]
    model = sj.Model(network, {"seen": sj.obs.Normal(network.quantity(name), 1.0)}, initial)
    drawn = sj.simulate(model, np.arange(51), draws=2000).query("time == 50")
    mean, sd = exact.loc[50, [f"{name}-mean", f"{name}-sd"]]
    assert_normal_moments(drawn[f"{name}.latent"], mean, sd**2)


def test_the_biomodels(outside):
    network, initial = sj.read_sbml(outside("field/sbml/BIOMD0000000012.xml"))
    assert initial == {"PX": 0, "PY": 0, "PZ": 0, "X": 0, "Y": 20, "Z": 0}
    decay = math.log(2) / 2
    drift = jax.jit(lambda x: network.drift(0.0, x))(np.array([40.0, 0, 0, 0, 20, 0]))
    expected = [-40 * decay / 5, 20 * 20 * decay, 0, 30, 0.03 + 29.97 / 2 - 20 * decay, 30]
    np.testing.assert_allclose(drift, expected, rtol=1e-5)
    with pytest.warns(UserWarning, match="moles"):
        assert sj.read_sbml(outside("field/sbml/BIOMD0000000003.xml"))[1]["M"] == 0.01
    for name in ("BIOMD0000000317", "00028-sbml-l3v1"):
        with pytest.raises(ValueError, match="the event"):
            sj.read_sbml(outside(f"field/sbml/{name}.xml"))
