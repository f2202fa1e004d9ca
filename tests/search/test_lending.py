"""The rules for lending nodes, on made-up progress."""

import itertools

import pytest

from pyomo_mesp.search.parallel.lending import (
    LendingParams,
    Team,
    due_here,
    next_task,
    searches_here,
    task_work,
)
from pyomo_mesp.search.policy import MethodStatus

LONG, SHORT = LendingParams.long_task, LendingParams.short_task
AHEAD = MethodStatus(spent=9, nodes=5)


def served(statuses, team):
    return (offer := next_task(statuses, team)) and offer.position


def test_workers_serve_the_one_that_is_due_or_wait_for_its_nodes():
    assert served([AHEAD, MethodStatus()], Team(2)) == 1
    assert served([AHEAD, MethodStatus(nodes=0, lent=1)], Team(2)) is None


def test_workers_serve_the_next_while_one_prepares_unless_it_needs_their_cores():
    preparing = MethodStatus(preparing=True, nodes=0)
    assert served([AHEAD, preparing], Team(2)) == 0
    assert served([AHEAD, preparing._replace(threaded=True)], Team(2)) is None
    assert served([AHEAD, preparing._replace(threaded=True)], Team(2, same_cores=False)) == 0


def test_a_task_is_queued_only_if_nodes_are_plentiful_and_only_one():
    assert next_task([MethodStatus(nodes=5)], Team(2, running=2)) is None
    assert next_task([MethodStatus(nodes=50)], Team(2, running=2)).long
    assert next_task([MethodStatus(nodes=50)], Team(2, running=4)) is None


def test_few_nodes_are_divided_among_the_idle_in_short_tasks():
    team = Team(3)
    few, many = (next_task([MethodStatus(nodes=k)], team) for k in (8, 800))
    assert (few.nodes, task_work(few, team, 1e3, 1.0)) == (2, SHORT)
    assert [task_work(many, team, done, 1.0) for done in (0.0, 1e3)] == [LONG, 1.0]
    assert task_work(many, team._replace(caller_searches=True), 1e3, 2.0) == 2 * LONG


def test_a_lone_root_stays_and_one_that_would_hold_up_another_method_goes():
    assert served([MethodStatus()], Team(4)) is None and searches_here([MethodStatus()], 0, Team(4))
    statuses, busy = (
        [MethodStatus(), MethodStatus(spent=9)],
        Team(1, running=2, caller_searches=True),
    )
    assert served(statuses, Team(1, caller_searches=True)) == 0
    assert (due_here(statuses, busy), due_here(statuses, Team(0))) == (1, 0)


def test_large_tables_stay_until_sending_pays():
    for transfer_cost, stays in ((1.0, True), (0.0, False)):
        statuses = [AHEAD, MethodStatus(nodes=9, transfer_cost=transfer_cost)]
        assert (served(statuses, Team(2)) is None) == searches_here(statuses, 1, Team(2)) == stays


@pytest.mark.parametrize(
    ("remaining", "team", "awaited"),
    [
        (9, Team(2, 1, 1), False),
        (1, Team(2, 1, 1), True),
        (9, Team(2, 2, 2), True),
        (9, Team(8, 1, 1), True),
        (1, Team(8, 8, 8, tree_answers=False), False),
    ],
)
def test_a_tree_is_awaited_if_it_is_closest_or_several_would_idle(remaining, team, awaited):
    statuses = [
        MethodStatus(remaining=remaining, nodes=0, lent=3),
        MethodStatus(spent=9, remaining=5, preparing=True),
    ]
    assert due_here(statuses, team) == (0 if awaited else 1)


def test_with_no_task_under_way_something_always_happens():
    trees = [MethodStatus(spent, nodes=k) for spent in (0, 9) for k in (1, 2, 99)]
    choices = itertools.product((0, 1, 99), (False, True), (False, True), (0.0, 1.0))
    others = [
        MethodStatus(
            1, nodes=k, preparing=preparing, threaded=threaded, transfer_cost=transfer_cost
        )
        for k, preparing, threaded, transfer_cost in choices
        if k or preparing
    ]
    cases = [[k] for k in trees] + list(map(list, itertools.product(trees, others)))
    for statuses, slots, own, same in itertools.product(cases, (0, 1, 2, 16), *[(False, True)] * 2):
        team = Team(slots, caller_searches=own, same_cores=same)
        due, offer = due_here(statuses, team), next_task(statuses, team)
        assert offer or statuses[due].preparing or searches_here(statuses, due, team)
        assert offer is None or 1 <= offer.nodes <= statuses[offer.position].nodes
