"""The rules for lending nodes, on made-up progress."""

import itertools

import pytest

from pyomo_mesp.search.parallel.lending import (
    LONG,
    SHORT,
    Team,
    due_here,
    next_task,
    searches_here,
    task_work,
)
from pyomo_mesp.search.policy import Standing

AHEAD = Standing(spent=9, nodes=5)


def served(standings, team):
    return (offer := next_task(standings, team)) and offer.contestant


def test_workers_serve_the_one_that_is_due_or_wait_for_its_nodes():
    assert served([AHEAD, Standing()], Team(2)) == 1
    assert served([AHEAD, Standing(nodes=0, lent=1)], Team(2)) is None


def test_workers_serve_the_next_while_one_prepares_unless_it_needs_their_cores():
    preparing = Standing(preparing=True, nodes=0)
    assert served([AHEAD, preparing], Team(2)) == 0
    assert served([AHEAD, preparing._replace(threaded=True)], Team(2)) is None
    assert served([AHEAD, preparing._replace(threaded=True)], Team(2, same_cores=False)) == 0


def test_a_task_is_queued_only_if_nodes_are_plentiful_and_only_one():
    assert next_task([Standing(nodes=5)], Team(2, running=2)) is None
    assert next_task([Standing(nodes=50)], Team(2, running=2)).long
    assert next_task([Standing(nodes=50)], Team(2, running=4)) is None


def test_few_nodes_are_divided_among_the_idle_in_short_tasks():
    team = Team(3)
    few, many = (next_task([Standing(nodes=k)], team) for k in (8, 800))
    assert (few.nodes, task_work(few, team, 1e3, 1.0)) == (2, SHORT)
    assert [task_work(many, team, done, 1.0) for done in (0.0, 1e3)] == [LONG, 1.0]
    assert task_work(many, team._replace(caller_searches=True), 1e3, 2.0) == 2 * LONG


def test_a_lone_root_stays_and_one_that_would_hold_up_a_finisher_goes():
    assert served([Standing()], Team(4)) is None and searches_here([Standing()], 0, Team(4))
    race, busy = [Standing(), Standing(spent=9)], Team(1, running=2, caller_searches=True)
    assert served(race, Team(1, caller_searches=True)) == 0
    assert (due_here(race, busy), due_here(race, Team(0))) == (1, 0)


def test_large_tables_stay_until_sending_pays():
    for postage, stays in ((1.0, True), (0.0, False)):
        race = [AHEAD, Standing(nodes=9, postage=postage)]
        assert (served(race, Team(2)) is None) == searches_here(race, 1, Team(2)) == stays


@pytest.mark.parametrize(
    ("needed", "team", "awaited"),
    [
        (9, Team(2, 1, 1), False),
        (1, Team(2, 1, 1), True),
        (9, Team(2, 2, 2), True),
        (9, Team(8, 1, 1), True),
        (1, Team(8, 8, 8, tree_answers=False), False),
    ],
)
def test_a_tree_is_awaited_if_it_is_closest_or_several_would_idle(needed, team, awaited):
    race = [Standing(needed=needed, nodes=0, lent=3), Standing(spent=9, needed=5, preparing=True)]
    assert due_here(race, team) == (0 if awaited else 1)


def test_with_no_task_under_way_something_always_happens():
    trees = [Standing(spent, nodes=k) for spent in (0, 9) for k in (1, 2, 99)]
    choices = itertools.product((0, 1, 99), (False, True), (False, True), (0.0, 1.0))
    finishers = [
        Standing(1, nodes=k, preparing=preparing, threaded=threaded, postage=postage)
        for k, preparing, threaded, postage in choices
        if k or preparing
    ]
    races = [[k] for k in trees] + list(map(list, itertools.product(trees, finishers)))
    for race, slots, own, same in itertools.product(races, (0, 1, 2, 16), *[(False, True)] * 2):
        team = Team(slots, caller_searches=own, same_cores=same)
        due, offer = due_here(race, team), next_task(race, team)
        assert offer or race[due].preparing or searches_here(race, due, team)
        assert offer is None or 1 <= offer.nodes <= race[offer.contestant].nodes
