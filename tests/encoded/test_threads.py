import threading

import pytest

from cosda_jax.encoded.threads import SideWork


def test_an_error_stops_the_side_work_and_waits_for_it():
    stopped = []
    with pytest.raises(KeyboardInterrupt), SideWork(is_parallel=True) as beside:
        beside.start(lambda: stopped.append(beside.stop.wait(60)))
        raise KeyboardInterrupt
    assert stopped == [True]


@pytest.mark.parametrize("is_parallel", [False, True])
def test_side_work_keeps_its_order_and_raises_its_last_error(is_parallel):
    threads = []
    with pytest.raises(ZeroDivisionError), SideWork(is_parallel) as beside:
        beside.start(lambda: threads.append(threading.current_thread()))
        beside.start(lambda: 1 / (len(threads) - 1))
    assert (threads != [threading.current_thread()]) == is_parallel
