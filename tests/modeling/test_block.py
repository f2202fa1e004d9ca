"""The block behaves as any Pyomo block does."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from reference import load, random_covariance

from pyomo_mesp import DDFactGreyBox, EntropyBlock, InvalidInputError
from pyomo_mesp.bounds import registry
from pyomo_mesp.modeling.reader import read_model

C = random_covariance(5, 0)


def model(**arguments):
    m = pyo.ConcreteModel()
    m.design = EntropyBlock(**{"covariance": C, "s": 2, **arguments})
    return m


def output(box):
    box.get_external_model().set_input_values(np.array([v.value for v in box.inputs.values()]))
    return box.get_external_model().evaluate_outputs()


def assert_consistent(m, x, covariance=C):
    """Loading a subset satisfies every row of the block, and its grey boxes."""
    read = read_model(m)
    load(read, np.array(x, float))
    assert all(row.slack() == 0 for row in read.blocks[0].component_data_objects(pyo.Constraint))
    for box in read.blocks[0].component_data_objects(ExternalGreyBoxBlock):
        assert output(box) == pytest.approx([v.value for v in box.outputs.values()], abs=1e-8)


@pytest.mark.parametrize(
    "relaxation", [*registry.METHODS, "best", ["bqp", "ddfact"], ["bqp"], DDFactGreyBox(C, 2)]
)
def test_every_relaxation_survives_copying(relaxation):
    m = model(relaxation=relaxation)
    assert m.design.relaxation == relaxation
    assert m.design.greybox.ctype is ExternalGreyBoxBlock
    assert all(v.is_binary() and v.value is None for v in m.design.x.values())
    assert_consistent(m, [0, 1, 0, 1, 0])
    for twin in (m.clone(), copy.deepcopy(m), pickle.loads(pickle.dumps(m))):
        assert_consistent(twin, [1, 0, 0, 0, 1])
    assert m.design.x[0].value == 0
    m.pprint(ostream=(text := io.StringIO()))
    m.display(ostream=text)
    assert "cardinality" in text.getvalue()


@pytest.mark.parametrize(
    "labels",
    [
        list("edcba"),
        [4, 2, 0, 1, 3],
        ["a", 1, 2.5, "1", "x[0]"],
        [("n", 1), ("n", 2), ("s", 1), ("s", 2), ("e", 1)],
        list(pd.date_range("2020-01-01", periods=5)),
    ],
)
def test_labels(labels):
    index = pd.Index(labels)
    m = model(covariance=pd.DataFrame(C, index, index))
    assert list(m.design.x) == m.design.labels == labels
    m.design.x[labels[3]].fix(1)
    assert read_model(m.clone()).instance.program.lower.tolist() == [0, 0, 0, 1, 0]


def test_a_mutable_size_is_followed_also_in_a_clone():
    m = pyo.ConcreteModel()
    m.s = pyo.Param(initialize=2, mutable=True)
    m.design = EntropyBlock(covariance=C, s=m.s, relaxation="ddfact")
    assert_consistent(m, [1, 1, 0, 0, 0])
    twin = m.clone()
    twin.s = 3
    assert (m.design.s, twin.design.s) == (2, 3)
    assert_consistent(twin, [1, 1, 0, 1, 0])
    m.s = 6
    with pytest.raises(InvalidInputError, match="range"):
        read_model(m)


@pytest.mark.parametrize("rules", [False, True])
def test_abstract_model(rules):
    m = pyo.AbstractModel()
    m.sites, m.s = pyo.Set(), pyo.Param()
    m.C = pyo.Param(m.sites, m.sites, mutable=True)
    m.design = EntropyBlock(
        covariance=(lambda m: m.C) if rules else m.C, s=(lambda m: m.s) if rules else m.s
    )
    m.goal = pyo.Objective(rule=lambda m: -m.design.entropy)
    for names, s in (("abcde", 2), ("zyx", 1)):
        entries = {(a, b): C[i, j] for i, a in enumerate(names) for j, b in enumerate(names)}
        made = m.create_instance(
            {None: {"sites": {None: list(names)}, "s": {None: s}, "C": entries}}
        )
        assert made.design.labels == list(names)
        assert_consistent(made, np.arange(len(names)) < s)
    made.C["z", "z"] = 9
    with pytest.raises(InvalidInputError, match="changed"):
        read_model(made)


def test_nested_and_indexed():
    m = pyo.ConcreteModel()
    m.outer = pyo.Block()
    m.outer.designs = EntropyBlock([1, 2], covariance=C, s=lambda _, k: k)
    m.outer.designs[1].deactivate()
    assert read_model(m).blocks == [m.outer.designs[2]]
    assert_consistent(m, [0, 0, 1, 0, 1])


def test_nothing_is_factorised_until_it_is_needed(monkeypatch):
    monkeypatch.setattr(registry, "smooth", None)
    load(read_model(model(relaxation="augmented")), np.array([1.0, 1, 0, 0, 0]))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"s": 6}, "range"),
        ({"s": 1.5}, "whole"),
        ({"covariance": -C}, "semidefinite"),
        ({"relaxation": "sectral"}, "Unknown"),
        ({"relaxation": []}, "empty"),
        ({"relaxation": DDFactGreyBox(np.eye(3), 2)}, "inputs"),
        ({"relaxation": DDFactGreyBox(C, 3)}, "another"),
        ({"relaxation": DDFactGreyBox(C / 2, 2)}, "another"),
        ({"covariance": random_covariance(5, 0, 3), "relaxation": "ddfact-comp"}, "singular"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InvalidInputError, match=words):
        read_model(model(**arguments))
