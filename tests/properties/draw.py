"""Seeded random scenarios, for the property tests and for benchmarks/soak.py.

Feeders have up to 120 buses and 8 batteries, and horizons are 8 or 32, so few shapes compile. Limits are
drawn around the feeder's own flows: some bind, some never do, and a few cannot be kept.
"""

from dataclasses import replace

import numpy as np

from lemfast._feeder import Feeder
from lemfast._forecast import ou_forecast
from lemfast._reference.power_flow import power_flow
from lemfast._scenario import Fleet, Market, Plants, Scenario, Series, Solver

MAX_BATTERIES = 8


def draw_scenario(seed, variant=0, *, max_buses=120, steps=24, horizons=(8, 32), method="newton"):
    """The seed picks the feeder; with the variant it picks the day, the devices and the market."""
    feeder = draw_feeder(np.random.default_rng(seed), max_buses)
    rng = np.random.default_rng([seed, variant, 1])
    horizon, step_hours = int(rng.choice(horizons)), float(rng.choice([0.25, 0.5, 1.0]))
    series = _series(rng, feeder, steps, steps + (horizon - 1) * (rng.random() < 0.8))
    market = Market(
        design=str(rng.choice(["lem", "flat", "rtp"], p=[0.6, 0.15, 0.25])),
        voll=float(rng.choice([1000, 10000, 30000], p=[0.15, 0.7, 0.15])),
        flat_rate=148.84,
        export_factor=float(rng.choice([0, 0.25, 1])),
        degradation_cost=float(rng.choice([0, 5, 5])),
        tariff_reactive=str(rng.choice(["rating", "setpoint"])),
        price_rule=str(rng.choice(["plan", "lowest", "highest"], p=[0.7, 0.15, 0.15])),
        plan_margin=float(rng.choice([0, 0.003], p=[0.15, 0.85])),
    )
    if market.design == "rtp" and series.price[:steps].mean() <= 1:  # which a study would refuse, or nearly
        market = replace(market, design="flat")
    plants = Plants(*_sites(rng, feeder, 20, 1.5), _q_ratio(rng))
    fleet = _fleet(rng, feeder, step_hours)
    return Scenario(feeder, series, plants, fleet, market, Solver(method), steps, step_hours, horizon)


def draw_feeder(rng, max_buses):
    count = round(np.exp(rng.uniform(np.log(2), np.log(max_buses))))
    chain = rng.uniform(0, 1)  # from a bush to a single line
    parent = np.array([-1] + [j - 1 if rng.random() < chain else rng.integers(j) for j in range(1, count)])

    def some(share, chance=1.0):
        """A mask of about `share` of the buses, on a `chance` of the feeders."""
        return (rng.random(count) < share) & (rng.random() < chance)

    load = rng.lognormal(0, 0.8, count) * some(0.75)
    load[0] *= rng.random() < 0.3
    load[-1] += 0.5
    total = np.exp(rng.uniform(np.log(0.05), np.log(30)))  # MW
    load *= total / load.sum()
    load[:-1] *= np.where(some(0.1, 0.3), -0.5, 1)[:-1]
    fed = np.arange(count) > 0
    r = rng.lognormal(0, 0.8, count) * (fed & ~some(0.15, 0.4))  # the rest are switches
    r[-1] += 0.01
    x = r * rng.uniform(0.3, 3, count)
    feeder = Feeder(
        buses=tuple(f"b{bus}" for bus in range(count)),
        parent=parent,
        r_pu=1e-6 * r / total,
        x_pu=1e-6 * x / total,
        tap=np.where(fed & some(1.5 / count, 0.3), rng.uniform(0.98, 1.01, count), 1.0),
        rating_mva=np.full(count, np.inf),
        load_mw=load,
        load_mvar=abs(load) * rng.uniform(-0.1, 0.6, count),
        shunt_mw=some(0.2, 0.2) * rng.uniform(0, 0.03, count) * total / count,
        shunt_mvar=some(0.2, 0.4) * rng.uniform(-0.5, 0.1, count) * total / count,
        min_voltage_pu=np.full(count, rng.choice([0.9, 0.95, 0.95])),
        max_voltage_pu=np.full(count, rng.choice([1.05, 1.05, 1.1])),
        source_voltage_pu=float(rng.choice([1.0, 1.02, 1.04])),
    )
    return _with_limits(rng, _with_voltage_drop(feeder, rng.uniform(0.005, 0.09)), total)


def _nominal_flow(feeder):
    return power_flow(feeder, abs(feeder.load_mw)[None], abs(feeder.load_mvar)[None])


def _with_voltage_drop(feeder, drop_pu):
    bare = replace(feeder, tap=np.ones_like(feeder.tap), shunt_mvar=np.zeros_like(feeder.tap))
    scale = drop_pu / np.ptp(_nominal_flow(bare).voltage_pu)
    return replace(feeder, r_pu=scale * feeder.r_pu, x_pu=scale * feeder.x_pu)


def _with_limits(rng, feeder, total):
    count = len(feeder.buses)
    carried = np.sqrt(_nominal_flow(feeder).current_squared[0])
    rating = np.maximum(carried, 0.1 * total) * rng.uniform(rng.choice([0.6, 0.9, 1.3]), 2, count)
    rated = (rng.random(count) < rng.choice([0, 0.3, 1])) & (np.arange(count) > 0)

    def limit(low, high):
        return total * rng.uniform(low, high) if rng.random() < 0.2 else np.inf

    return replace(
        feeder,
        rating_mva=np.where(rated, rating, np.inf),
        import_limit_mw=limit(0.5, 1.2),
        export_limit_mw=limit(0.0, 0.5),
        reactive_limit_mvar=limit(0.15, 0.5),
    )


def _series(rng, feeder, steps, length):
    phase = 2 * np.pi * (np.arange(length) / steps + rng.random())
    wavy = 45 + 25 * np.sin(2 * phase) + rng.normal(0, 8, length)
    kinds = {
        "positive": np.maximum(wavy, 2),
        "spikes": np.maximum(wavy, 2) * np.where(rng.random(length) < 0.1, 12, 1),
        "constant": np.full(length, 50.0),
        "zeros": np.maximum(wavy - 30, 0),
        "negative": wavy - 35,
    }
    price = kinds[rng.choice(list(kinds), p=[0.4, 0.15, 0.1, 0.15, 0.2])].round(2)
    factor = 0.75 + 0.25 * np.sin(phase - 1) + rng.normal(0, 0.03, length)
    pv = np.maximum(np.sin(phase), 0) * rng.uniform(0.7, 1, length)
    series = Series(price, factor, pv, ou_forecast(pv, 0.95, rng.choice([0, 0.05, 0.15]), rng.integers(1000)))
    if rng.random() < 0.75:
        return series
    own = np.unique(rng.integers(len(feeder.buses), size=3))
    active = abs(feeder.load_mw).mean() * rng.uniform(-0.3, 1.5, (length, len(own)))
    return replace(series, own_buses=own, own_mw=active, own_mvar=0.3 * active)


def _sites(rng, feeder, most, top_penetration):
    count = rng.integers(0 if rng.random() < 0.1 else 1, min(most, len(feeder.buses)) + 1)
    buses = np.sort(rng.choice(len(feeder.buses), count, replace=False))
    weight = rng.uniform(0.2, 1, count) if rng.random() < 0.5 else np.ones(count)
    size = rng.uniform(0, top_penetration) * abs(feeder.load_mw).sum() * weight / max(weight.sum(), 1e-9)
    return buses, size * (rng.random(count) < 0.95)


def _q_ratio(rng):
    return float(np.tan(np.arccos(rng.choice([0.9, 0.95, 0.95, 1.0]))))


def _fleet(rng, feeder, step_hours):
    buses, power = _sites(rng, feeder, MAX_BATTERIES, 1.0)
    capacity = power / rng.choice([0.25, 0.25, 1.0])
    low, high = rng.choice([0, 0.1]), rng.choice([0.9, 1.0])
    start = rng.choice([low, 0.5, 0.5, high])
    keep = (1 - rng.choice([0, 0.01, 0.01, 0.1])) ** (step_hours / 24)
    gains = [(0.95, 0.95), (0.95, 0.95), (0.9, 1 / 0.9), (1.0, 1.0)][rng.integers(4)]
    return Fleet(buses, power, low * capacity, high * capacity, start * capacity, _q_ratio(rng), keep, *gains)
