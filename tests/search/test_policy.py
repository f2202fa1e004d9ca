"""The race's policy, on made-up progress."""

from collections import Counter
from math import inf

import pytest

from pyomo_mesp.search.policy import Standing, idleness, tree_needs, who_leads, whose_turn


def shares(*standings, turns=6000):
    """Each one's share of many equal turns, if no estimate changes."""
    standings, taken = list(standings), Counter()
    for _ in range(turns):
        taken[k := whose_turn(standings)] += 1
        standings[k] = standings[k]._replace(spent=standings[k].spent + 0.01)
    return [taken[k] / turns for k in range(len(standings))]


@pytest.mark.parametrize(
    ("standings", "weights"),
    [
        ([Standing(needed=4), Standing(needed=1), Standing(needed=2)], [1, 4, 2]),
        ([Standing(), Standing(needed=1)], [1, 4]),
        ([Standing(needed=1e9), Standing(needed=1)], [1, 12]),
        ([Standing(needed=1), Standing(needed=inf)], [40, 1]),
        ([Standing(needed=1), Standing(needed=1, handicap=3)], [3, 1]),
        ([Standing(needed=50), Standing(needed=1e-6, blind=True)], [10, 4]),
        ([Standing(needed=7), Standing()], [1, 1]),
    ],
)
def test_shares_are_inverse_to_the_work_needed_and_nobody_starves(standings, weights):
    assert shares(*standings) == pytest.approx([w / sum(weights) for w in weights], abs=2e-3)


def test_a_delayed_tree_waits():
    assert shares(Standing(needed=1, delay=0.5), Standing(needed=1), turns=50) == [0, 1]


def test_a_tree_whose_nodes_are_all_on_loan_comes_last_unless_they_are_awaited():
    assert whose_turn([Standing(nodes=0), Standing(spent=9)]) == 1
    assert whose_turn([Standing(nodes=0, awaited=True), Standing(spent=9)]) == 0


def test_preparing_costs_the_time_of_all_the_workers():
    assert idleness(3.0, 1.0, 1, 1) == idleness(3.0, 0.0, 4, 4) == 0
    assert idleness(3.0, 1.0, 4, 4) == 9
    # Two units alone and two on eight threads hold sixteen workers for 2.25.
    assert idleness(4.0, 0.5, 16, 8) == 32


def test_the_lead_changes_only_for_a_clear_gain():
    tree = Standing(needed=10)
    assert who_leads([tree, Standing(needed=6)], 0, False) == 0
    assert who_leads([tree, Standing(needed=4)], 0, False) == 1
    assert who_leads([tree, Standing(needed=15)], 1, False) == 1
    assert who_leads([tree, Standing(needed=4, preparing=True)], 0, False) == 0


def test_the_tree_takes_over_from_a_blind_or_outdated_finisher():
    assert who_leads([Standing(), Standing(needed=1, blind=True)], 1, False) == 0
    assert who_leads([Standing(), Standing(needed=1)], 1, True) == 0


def test_one_that_has_finished_always_leads():
    assert who_leads([Standing(needed=1), Standing(finished=True, blind=True)], 0, True) == 1


def test_a_trees_pace_is_extrapolated():
    history = [(2.0**k, 10.0 - k) for k in range(5)]
    assert tree_needs(history[:3], 4.0, 0.0) is None and tree_needs(history, 16.0, -inf) is None
    assert tree_needs([(k + 1.0, 5.0) for k in range(9)], 9.0, 0.0) is None
    near, far = (tree_needs(history, 16.0, target) for target in (5.0, 2.0))
    assert 0 < near <= 16.0 < far <= 15 * 16.0
