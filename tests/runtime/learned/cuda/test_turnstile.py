import threading
from concurrent.futures import ThreadPoolExecutor, wait

from tdnet.learned.cuda import turnstile


def enter(gate):
    with gate.entered(), gate.entered():
        return threading.get_ident()


def is_let_alone(gate):
    with gate.entered(), gate.alone_with(0) as is_alone:
        return is_alone


def test_only_the_helper_enters_until_the_thread_is_done():
    gate = turnstile.Turnstile()
    with ThreadPoolExecutor(1) as helper, ThreadPoolExecutor(1) as other:
        helpers_id = helper.submit(enter, gate).result()
        with gate.entered(), gate.alone_with(helpers_id) as is_alone:
            held = other.submit(enter, gate)
            assert is_alone
            assert helper.submit(enter, gate).result(5) == helpers_id
            assert not helper.submit(is_let_alone, gate).result(5)  # one at a time
            assert not wait([held], 0.05).done
        assert held.result(5)


def test_it_gives_up_on_a_thread_that_stays_inside(monkeypatch):
    monkeypatch.setattr(turnstile, "_PATIENCE", 0.01)
    gate = turnstile.Turnstile()
    with ThreadPoolExecutor(1) as other:
        with gate.entered():
            assert not other.submit(is_let_alone, gate).result(5)
        assert other.submit(is_let_alone, gate).result(5)
