"""The scheduler's policy, on made-up progress."""

from collections import Counter
from math import inf

import pytest

from pyomo_mesp.methods.estimate import BoundHistory
from pyomo_mesp.search.policy import MethodStatus, idle_work, who_leads, whose_turn


def shares(*statuses, turns=6000):
    """Each one's share of many equal turns, if no estimate changes."""
    statuses, taken = list(statuses), Counter()
    for _ in range(turns):
        taken[k := whose_turn(statuses)] += 1
        statuses[k] = statuses[k]._replace(spent=statuses[k].spent + 0.01)
    return [taken[k] / turns for k in range(len(statuses))]


@pytest.mark.parametrize(
    ("statuses", "weights"),
    [
        (
            [MethodStatus(remaining=4), MethodStatus(remaining=1), MethodStatus(remaining=2)],
            [1, 4, 2],
        ),
        ([MethodStatus(), MethodStatus(remaining=1)], [1, 4]),
        ([MethodStatus(remaining=1e9), MethodStatus(remaining=1)], [1, 12]),
        ([MethodStatus(remaining=1), MethodStatus(remaining=inf)], [40, 1]),
        ([MethodStatus(remaining=1), MethodStatus(remaining=1, handicap=3)], [3, 1]),
        (
            [MethodStatus(remaining=50), MethodStatus(remaining=1e-6, misses_constraints=True)],
            [10, 4],
        ),
        ([MethodStatus(remaining=7), MethodStatus()], [1, 1]),
    ],
)
def test_shares_are_inverse_to_the_work_needed_and_nobody_starves(statuses, weights):
    assert shares(*statuses) == pytest.approx([w / sum(weights) for w in weights], abs=2e-3)


def test_a_delayed_tree_waits():
    assert shares(MethodStatus(remaining=1, delay=0.5), MethodStatus(remaining=1), turns=50) == [
        0,
        1,
    ]


def test_a_tree_whose_nodes_are_all_on_loan_comes_last_unless_they_are_awaited():
    assert whose_turn([MethodStatus(nodes=0), MethodStatus(spent=9)]) == 1
    assert whose_turn([MethodStatus(nodes=0, awaited=True), MethodStatus(spent=9)]) == 0


def test_preparing_costs_the_time_of_all_the_workers():
    assert idle_work(3.0, 1.0, 1, 1) == idle_work(3.0, 0.0, 4, 4) == 0
    assert idle_work(3.0, 1.0, 4, 4) == 9
    # Two units alone and two on eight threads hold sixteen workers for 2.25.
    assert idle_work(4.0, 0.5, 16, 8) == 32


def test_the_lead_changes_only_for_a_clear_gain():
    tree = MethodStatus(remaining=10)
    assert who_leads([tree, MethodStatus(remaining=6)], 0, False) == 0
    assert who_leads([tree, MethodStatus(remaining=4)], 0, False) == 1
    assert who_leads([tree, MethodStatus(remaining=15)], 1, False) == 1
    assert who_leads([tree, MethodStatus(remaining=4, preparing=True)], 0, False) == 0


def test_the_tree_takes_over_from_a_method_that_misses_constraints_or_must_restart():
    assert (
        who_leads([MethodStatus(), MethodStatus(remaining=1, misses_constraints=True)], 1, False)
        == 0
    )
    assert who_leads([MethodStatus(), MethodStatus(remaining=1)], 1, True) == 0


def test_one_that_has_finished_always_leads():
    assert (
        who_leads(
            [MethodStatus(remaining=1), MethodStatus(finished=True, misses_constraints=True)],
            0,
            True,
        )
        == 1
    )


def test_an_urgent_method_has_every_turn():
    assert shares(MethodStatus(remaining=1e-6), MethodStatus(spent=9, urgent=True)) == [0, 1]


def history_of(entries):
    history = BoundHistory()
    for entry in entries:
        history.record(*entry)
    return history


def test_the_pace_of_a_bound_is_extrapolated():
    entries = [(2.0**k, 10.0 - k) for k in range(5)]
    assert history_of(entries[:3]).work_to_reach(0.0, 4.0) is None
    assert history_of(entries).work_to_reach(-inf, 16.0) is None
    assert history_of([(k + 1.0, 5.0) for k in range(9)]).work_to_reach(0.0, 9.0) is None
    near, far = (history_of(entries).work_to_reach(target, 16.0) for target in (5.0, 2.0))
    assert 0 < near <= 16.0 < far <= 15 * 16.0
