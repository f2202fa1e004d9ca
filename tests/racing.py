"""Steering the race, so that a test meets the contestant that it is about."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor, wait

from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.search import scheduler as race
from pyomo_mesp.search.driver import Driver
from pyomo_mesp.search.parallel import lending, tasks
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.support.jit.loader import KERNELS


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


class LockStep(ThreadPoolExecutor):
    """An executor that ends each task before ``submit`` returns, so that a search repeats exactly.

    It has one thread. The ``workers`` argument of ``solve`` says for how many it should count.
    """

    def __init__(self):
        super().__init__(1)

    def submit(self, *arguments):
        wait([future := super().submit(*arguments)])
        return future


def first_tables_searched(monkeypatch):
    """The search waits for the first task that has a finisher's tables. The list gains its outcome.

    Otherwise the calling process could take that task back from a slow worker. It also lends a
    finisher's only node, which it would usually keep and might finish by itself.
    """
    outcomes, submit, next_task = [], Workers.submit, lending.next_task

    def submitting(own, function, *arguments):
        future = submit(own, function, *arguments)
        if function is tasks.perform and len(arguments) == 3 and not outcomes:
            outcomes.append(pickle.loads(future.result(300)))
        return future

    def lending_all(standings, team):
        return next_task(standings, team._replace(caller_searches=False))

    monkeypatch.setattr(Workers, "submit", submitting)
    monkeypatch.setattr(lending, "next_task", lending_all)
    return outcomes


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
