from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from tdnet.support.cached import cached


class Meeting:
    def __init__(self, barrier):
        self.barrier, self.calls = barrier, 0

    @cached
    def place(self):
        self.calls += 1
        return self.barrier.wait(timeout=10)


def test_two_objects_compute_at_the_same_time_and_each_only_once():
    barrier = Barrier(2)
    meetings = [Meeting(barrier), Meeting(barrier)]
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda meeting: meeting.place, meetings))
    assert sorted(places) == [0, 1]
    assert [meeting.place for meeting in meetings] == places
    assert [meeting.calls for meeting in meetings] == [1, 1]
