"""Steering the scheduler, so that a test meets the exact method that it is about."""

import pickle
from concurrent.futures import ThreadPoolExecutor, wait
from types import SimpleNamespace

import numpy as np

from pyomo_mesp.methods import registry
from pyomo_mesp.methods.frontier import Frontier, Node
from pyomo_mesp.methods.subproblem import NodeSubproblem
from pyomo_mesp.methods.tree.method import Tree
from pyomo_mesp.problem.criterion import FREE
from pyomo_mesp.search import policy
from pyomo_mesp.search.deferred import DeferredParams
from pyomo_mesp.search.driver import DriverParams
from pyomo_mesp.search.parallel import lending, tasks
from pyomo_mesp.search.parallel.workers import Workers
from pyomo_mesp.search.scheduler import Scheduler
from pyomo_mesp.support.jit.loader import SEARCH_CODE
from pyomo_mesp.support.limits import Limits

_CREATE_SCHEDULER = Scheduler.__init__


def use_methods(monkeypatch, *kinds):
    """Searches have only the tree and these methods."""
    monkeypatch.setattr(registry, "EXACT_METHODS", [Tree, *kinds])


def without(monkeypatch, kind):
    kept = [other for other in registry.EXACT_METHODS if other is not kind]
    monkeypatch.setattr(registry, "EXACT_METHODS", kept)


def force(monkeypatch, kind):
    """This method starts at once, and has every turn for as long as it stays in the search.

    If constraints involve the blocks' values, it starts as soon as there is an incumbent.
    """

    def create(scheduler, workspace, *arguments, **keywords):
        _CREATE_SCHEDULER(scheduler, workspace, *arguments, **keywords)
        if scheduler.deferred.kinds and not workspace.master.objective.tied:
            SEARCH_CODE.wait(workspace.limits)
            scheduler.deferred.start(scheduler.deferred.kinds)
            scheduler.deferred.consider = lambda: None

    use_methods(monkeypatch, kind)
    monkeypatch.setattr(Scheduler, "__init__", create)
    monkeypatch.setattr(Scheduler, "try_first", lambda *_: None)
    monkeypatch.setattr(DeferredParams, "least_free", 0)
    monkeypatch.setattr(DriverParams, "opening_nodes", 0)
    monkeypatch.setattr(policy, "by_priority", lambda statuses: [len(statuses) - 1])


def lead(monkeypatch):
    """A forced method also leads, so that a checkpoint holds its nodes and not the tree's."""
    monkeypatch.setattr(policy, "who_leads", lambda statuses, *_: len(statuses) - 1)


def record_of(found, kind):
    (record,) = [record for record in found.methods if record.name == kind.name]
    return record


def assert_proved_by(found, kind):
    """The method made the proof, and the tree did nothing."""
    assert found.method == kind.name, found.methods
    assert record_of(found, kind).outcome == "proved" and record_of(found, kind).work > 0
    assert kind is Tree or record_of(found, Tree).work == 0


def for_method(kind, problem, target, order=None):
    """A depth-first method on a bare ``Residual``. ``target`` returns the value to beat."""

    class Unattached(kind):
        def offer(self, values):
            return True

    Unattached.target = property(lambda _: target())
    state = np.full(len(problem.gain), FREE, np.int8)
    every = np.arange(len(state))
    root = Node(np.inf, state, np.zeros((2, 0)))
    context = SimpleNamespace(
        subproblem=NodeSubproblem(problem, state, every, None, None, every),
        workspace=SimpleNamespace(limits=Limits()),
        state=SimpleNamespace(frontier=Frontier([root]), short_of_memory=set()),
        root=root,
        hint=None if order is None else SimpleNamespace(method=kind.name, order=order),
    )
    return Unattached(context)


class LockStep(ThreadPoolExecutor):
    """An executor that ends each task before ``submit`` returns, so that a search repeats exactly.

    It has one thread. The ``workers`` argument of ``solve`` says for how many it should count.
    """

    def __init__(self):
        super().__init__(1)

    def submit(self, *arguments):
        wait([future := super().submit(*arguments)])
        return future


def method_of(arguments):
    """The name of the method whose nodes a task with these arguments has, if it has any."""
    return arguments[2][0].partition(":")[0] if len(arguments) == 3 else None


def first_tables_searched(monkeypatch):
    """The search waits for the first task that has nodes of a method other than the tree.

    The list gains that task's result. Otherwise the calling process could take the task back from a
    slow worker. It also lends such a method's only node, which it might else finish by itself.
    """
    results, submit, next_task = [], Workers.submit, lending.next_task

    def submitting(own, function, *arguments):
        future = submit(own, function, *arguments)
        has_tables = function is tasks.perform and method_of(arguments) not in (None, Tree.name)
        if has_tables and not results:
            results.append(pickle.loads(future.result(300)))
        return future

    def lending_all(statuses, team):
        return next_task(statuses, team._replace(caller_searches=False))

    monkeypatch.setattr(Workers, "submit", submitting)
    monkeypatch.setattr(lending, "next_task", lending_all)
    return results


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
