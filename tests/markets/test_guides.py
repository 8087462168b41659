"""Reruns that start from one another, against the same ones solved alone."""

import pytest
from pytest import approx
from run.studies import six_bus

import lemfast
from lemfast._markets import Guides, simulate
from lemfast._run import job
from lemfast._run.valuation import Addition
from lemfast._study import resolve


def reruns(study, buses):
    case = resolve(study).scenario(0)
    return [Addition.of(study).at(bus, case) for bus in buses]


def test_a_guide_saves_iterations_and_changes_no_price():
    cases = reruns(six_bus(valuation={"buses": "all"}), [1, 2])
    alone, guided = simulate(cases)[1], simulate(cases, guides=Guides())[1]
    assert guided.iterations.sum() < 0.75 * alone.iterations.sum()
    assert guided.dlmp == approx(alone.dlmp, abs=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"battery.penetration": [0.0, 0.02, 0.15]},
        {"market.plan_margin": [0.0], "battery.penetration": [0.02, 0.15]},
        {"profiles.price.scale": [-1.0]},
        {"market.design": ["flat", "rtp"]},
    ],
    ids=["fleets", "no-margin", "negative-prices", "tariffs"],
)
def test_guides_change_no_value(settings, monkeypatch):
    study = six_bus(settings, valuation={"buses": "all"})
    alone = lemfast.run(study, workers=1).values
    monkeypatch.setattr(job, "GUIDED_BUSES", 1)
    guided = lemfast.run(study, workers=1).values
    for column in ("system_value", "customer_value", "private_value"):
        assert guided[column].tolist() == approx(alone[column].tolist(), abs=1e-4, rel=1e-4), column


@pytest.mark.parametrize(("horizon", "suits"), [(32, True), (96, False)])
def test_guides_are_not_kept_where_padding_makes_them_large(horizon, suits):
    case = resolve(six_bus(time={"step_minutes": 15, "horizon_steps": horizon})).scenario(0)
    assert Guides.suit(case) == suits
