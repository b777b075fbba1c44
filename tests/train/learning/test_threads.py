import contextlib
import threading
import time

import numpy as np
import pytest
import torch

from vbd_scan.progress import silent
from vbd_train.learning import threads
from vbd_train.learning.loop import built, minimise
from vbd_train.learning.threads import behind, side_by_side, thread_count, together


@pytest.fixture
def cores(monkeypatch):
    def have(count, asked=""):
        monkeypatch.setattr(threads, "available_cores", lambda: count)
        monkeypatch.setenv("OMP_NUM_THREADS", asked)

    return have


@pytest.mark.parametrize(
    ("have", "asked", "used"),
    [(4, "", 4), (4, "2", 2), (4, "3,1", 3), (2, "16", 2), (4, "0", 4), (4, "x", 4), (64, "", 8)],
)
def test_the_thread_count_honours_the_environment(cores, have, asked, used):
    cores(have, asked)
    assert thread_count() == used


def test_nested_tasks_keep_their_order_and_fill_but_never_exceed_the_cores(cores):
    cores(3)
    three, running, peak = threading.Barrier(3, timeout=20), set(), []

    def leaf(number):
        running.add(number)
        peak.append(len(running))
        time.sleep(0.005)
        running.remove(number)
        return number, torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        results = side_by_side(lambda n: side_by_side(leaf, range(n, n + 10)), [0, 10])
    assert results[0] + results[1] == [(n, 1, False) for n in range(20)]
    assert max(peak) <= 3
    assert sorted(together(three.wait, three.wait, three.wait)) == [0, 1, 2]


def test_work_behind_gives_up_its_core_and_takes_it_back(cores):
    cores(2)
    begun, two, done = threading.Event(), threading.Barrier(2, timeout=20), []

    def first():
        begun.wait(20)
        side_by_side(lambda _: two.wait(), range(2))
        return len(done)

    def step(number):
        begun.set()
        time.sleep(0.005)
        done.append(number)

    by_then, _ = behind(first, lambda _: side_by_side(step, range(200)), silent)
    assert by_then < 200 and sorted(done) == list(range(200))


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("fails", [False, True])
def test_work_behind_never_exceeds_the_cores_and_always_ends(cores, count, fails):
    cores(count)
    before, running, peak = threading.active_count(), set(), []
    pauses = np.random.default_rng(count).uniform(0, 0.002, 200)

    def leaf(number):
        running.add(number)
        peak.append(len(running))
        time.sleep(pauses[number])
        running.remove(number)
        if fails and number == 42:
            raise ValueError
        return number

    def nested(start):
        starts = range(start, start + 100, 5)
        return side_by_side(lambda n: side_by_side(leaf, range(n, n + 5)), starts)

    with pytest.raises(ValueError) if fails else contextlib.nullcontext():
        results = behind(lambda: nested(0), lambda _: nested(100), silent)
        assert np.ravel(results).tolist() == list(range(200))
    assert max(peak) <= count and threading.active_count() == before


def fitted(rng, steps=20):
    net = built(lambda: torch.nn.Linear(300, 300), rng)
    x = torch.from_numpy(rng.random((64, 300), np.float32))
    minimise(net, lambda step: net(x).square().mean(), steps, 0.01)
    return net.weight.numpy().tobytes()


def test_training_gives_the_same_weights_on_any_number_of_cores(cores):
    results = []
    for count in (1, 3):
        cores(count)
        results.append(side_by_side(fitted, np.random.default_rng(0).spawn(4)))
    assert results[0] == results[1]
    assert len(set(results[0])) == 4


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failure_stops_the_other_tasks_and_is_raised(cores, error):
    cores(2)
    before = threading.active_count()

    def fail():
        raise error

    with pytest.raises(error):
        together(lambda: fitted(np.random.default_rng(0), steps=10**9), fail)
    assert threading.active_count() == before
