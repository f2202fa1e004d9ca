"""Steering the race, so that a test meets the contestant that it is about."""

import threading

from pyomo_mesp.compiled import KERNELS
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.search import race
from pyomo_mesp.search.driver import Driver
from pyomo_mesp.search.parallel.workers import Workers


def enter_finishers(own):
    """Start them on the open nodes, whatever the work so far."""
    KERNELS.wait(own.tree.limits)
    state = own.search.common_state()
    own._enter(own._suited(int((state == FREE).sum()), 400), state)
    return own.contestants[1:]


def take_a_turn(own, contestant):
    contestant.step()
    own.account(contestant)


def finishers_first(monkeypatch):
    """Each finisher in turn runs to its end, before any heuristic or node of the tree."""
    monkeypatch.setattr(race, "_TINY", 0)
    running = threading.local()
    create, run = race.Race.__init__, Driver.run

    def started(driver):
        running.driver = driver
        run(driver)

    def created(own, *arguments):
        create(own, *arguments)
        master, driver = own.tree.master, running.driver
        hidden = master.projection is not None or master.objective.tied
        if hidden or not own._early or driver.settings.first or own.search.totals.nodes:
            return
        for contestant in enter_finishers(own):
            while contestant.frontier and not (contestant.retired or driver._stop()):
                take_a_turn(own, contestant)
            if not contestant.frontier:
                own.lead(contestant)
                return

    monkeypatch.setattr(race.Race, "open", lambda *_: None)
    monkeypatch.setattr(Driver, "run", started)
    monkeypatch.setattr(race.Race, "__init__", created)


def tasks_sent(monkeypatch):
    """Workers get tasks before they have answered. The list gains each task's arguments."""
    sent, submit = [], Workers.submit

    def submitting(own, function, *arguments):
        if function.__name__ == "perform":
            sent.append(arguments)
        return submit(own, function, *arguments)

    monkeypatch.setattr(Workers, "warming", False)
    monkeypatch.setattr(Workers, "submit", submitting)
    return sent
