"""Steering the race, so that a test meets the contestant that it is about."""

from pyomo_mesp.compiled import KERNELS
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.search import race


def enter_finishers(own):
    """Start them on the open nodes, whatever the work so far."""
    KERNELS.wait(own.tree.limits)
    state = own.search.common_state()
    own._start(own._suited(int((state == FREE).sum()), 400), state, False, False)
    return own.contestants[1:]


def take_a_turn(own, contestant):
    contestant.step()
    own._account(contestant)


def finishers_first(monkeypatch):
    """Each finisher in turn runs to its end, before any heuristic or node of the tree."""
    monkeypatch.setattr(race, "_TINY", 0)
    create = race.Race.__init__

    def created(own, *arguments):
        create(own, *arguments)
        master = own.tree.master
        if not own._early or master.projection is not None or master.objective.tied:
            return
        for contestant in enter_finishers(own):
            while contestant.frontier and not (contestant.retired or own.tree.limits.expired):
                take_a_turn(own, contestant)
            if not contestant.frontier:
                own.lead(contestant)
                return

    monkeypatch.setattr(race.Race, "__init__", created)
