"""These tests check what the library assumes of Numba, of BLAS and of the machine's memory."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import threadpoolctl

import stencilfun as sf
from stencilfun.core import memory
from stencilfun.operators import Diffusion, Grid, Laplacian
from stencilfun.rational.factors import has_room_for
from stencilfun.sums import Sums

B = np.random.default_rng(6).random((30, 30))
A = Diffusion(Grid(B.shape), 1 + B)


def test_a_shared_plan_gives_every_thread_the_same_bits():
    expected = sf.plan(sf.functions.exp, A, t=15) @ B
    step = sf.plan(sf.functions.exp, A, t=15)  # its first call is shared too
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(u, expected) for u in pool.map(step.dot, [B] * 600))


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


class TestBlasLimits:
    @pytest.fixture(autouse=True)
    def two_threads(self):
        with threadpoolctl.threadpool_limits(2, "blas"):
            if blas_threads() != {2}:
                pytest.skip("needs a BLAS with two threads")
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
        former = pools.limit(limits=2)
        with pools.limit(limits=None):
            pass
        yield
        with former:
            pass

    def test_another_thread_can_set_them_afterwards(self):
        def limited():
            with threadpoolctl.threadpool_limits(1, "blas"):
                return blas_threads()

        seen = []
        sf.expmv(A, B, callback=lambda _: seen.append(blas_threads()))
        with ThreadPoolExecutor(1) as pool:
            assert (seen[0], pool.submit(limited).result(), blas_threads()) == ({1}, {1}, {2})

    def test_they_come_back_when_calls_end_in_another_order_than_they_began(self):
        entered, may_leave = threading.Event(), threading.Event()

        def wait(_):
            entered.set()
            assert may_leave.wait(60)

        with ThreadPoolExecutor(1) as pool:
            first = pool.submit(sf.expmv, A, B, callback=wait)
            assert entered.wait(60)
            sf.expmv(A, B, callback=lambda _: may_leave.set() or first.result())
            assert blas_threads() == {2}

    def test_a_change_during_a_call_stands(self):
        sf.expmv(A, B, callback=lambda _: threadpoolctl.threadpool_limits(3, "blas"))
        assert blas_threads() == {3}


@pytest.mark.parametrize(
    ("groups", "mount", "limits", "expected"),
    [
        ("0::/job/step", "/ {} rw - cgroup2 none rw", {"job": 5e9, "job/step": "max"}, 5e9),
        ("0::/", "/ {} rw - cgroup2 none rw", {".": 2e9}, 2e9),
        ("0::/", "/ {} rw - cgroup2 none rw", {".": "max"}, np.inf),
        ("3:cpu:/a\n4:memory:/box/1", "/box/1 {} rw - cgroup none rw,memory", {".": 3e9}, 3e9),
        ("nonsense", "", {}, np.inf),
    ],
)
def test_the_limit_of_a_control_group(tmp_path, groups, mount, limits, expected):
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text("1 2 0:3 " + mount.format(tmp_path / "mounted"))
    for folder, limit in limits.items():
        (tmp_path / "mounted" / folder).mkdir(parents=True, exist_ok=True)
        name = "memory.max" if "cgroup2" in mount else "memory.limit_in_bytes"
        text = limit if limit == "max" else str(int(limit))
        (tmp_path / "mounted" / folder / name).write_text(text + "\n")
    assert min(memory.control_group_limits(tmp_path).values(), default=np.inf) == expected


def leave_free(monkeypatch, size, held=0):
    """Pretend that the process holds `held` bytes, and that only `size` more are free."""
    usage = psutil.Process().memory_info()
    usage = usage._replace(rss=held + getattr(usage, "shared", 0))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: usage)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=held + size))
    monkeypatch.setattr(memory, "_SMALL_REQUEST", 0)


@pytest.mark.skipif(not psutil.LINUX, reason="other systems do not enforce these limits")
@pytest.mark.parametrize("name, counted", [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_resource_limit_that_is_set_after_import_counts(name, counted):
    process, resource = psutil.Process(), getattr(psutil, name)
    former = process.rlimit(resource)
    memory.require_memory(6, 2**26)
    process.rlimit(resource, (getattr(process.memory_info(), counted) + 2**28, former[1]))
    try:
        memory.require_memory(3, 2**26)
        with pytest.raises(MemoryError, match=r"6 more vectors, 0.38 GiB, but only 0.2\d"):
            memory.require_memory(6, 2**26)
        # Small factors are of no use if SuperLU cannot reserve its far larger share of addresses.
        assert has_room_for(1e6, 10**5, is_real=True) and not has_room_for(1e6, 10**6, is_real=True)
    finally:
        process.rlimit(resource, former)


def test_the_bits_do_not_depend_on_the_memory_if_the_job_fits(monkeypatch):
    def jobs():
        wide = sf.expmv(-(A @ A), B)
        long = sf.expmv(A, B, 3.0, method=sf.Arnoldi())
        assert 20 < long.matvecs < 50
        return wide.value, long.value

    expected = jobs()
    leave_free(monkeypatch, 40 * B.nbytes)
    assert all(map(np.array_equal, jobs(), expected))


def test_a_product_whose_fields_do_not_fit_takes_turns(monkeypatch):
    leave_free(monkeypatch, 10 * B.nbytes)
    square = A @ A
    assert not square.is_stencil and np.array_equal(square @ B, A @ (A @ B))


def test_outputs_workspace_and_what_the_process_holds_count_together(monkeypatch):
    L, b = Laplacian(Grid((200, 128, 128))), np.ones((200, 128, 128))
    leave_free(monkeypatch, 2.5 * b.nbytes, held=2**30)
    with pytest.raises(MemoryError, match="3 more vectors"):
        sf.expmv(L, b, method=sf.Chebyshev())
    assert sf.expmv(L, b, 0.01, method=sf.Chebyshev(summation="clenshaw")).matvecs


def test_too_many_times_are_refused_before_any_work_is_done_for_them(monkeypatch):
    monkeypatch.setattr(Sums, "__init__", None)
    L, b, t = Laplacian(Grid((256,) * 3)), np.broadcast_to(1.0, (256,) * 3), np.arange(1e6)
    for call in (
        lambda: sf.expmv(L, b, t),
        lambda: sf.phimv(L, [b, b], t),
        lambda: sf.plan(np.exp, L, t),
        lambda: sf.pde.wave(L, b, t=t),
        lambda: sf.pde.fractional_diffusion(L, b, 0.5, t),
        lambda: sf.compat.expm_multiply(L, b.reshape(-1), 0, 1, 10**6),
    ):
        with pytest.raises(MemoryError, match="GiB"):
            call()


@pytest.mark.slow
def test_a_disabled_compiler_is_named(python):
    script = """
        import stencilfun as sf
        from stencilfun.operators import Grid, Kernel, Laplacian
        for make in (lambda: [[1]], lambda: Laplacian(Grid(1)), lambda: Kernel(lambda x, i: 0, 1)):
            try:
                sf.expmv(make(), [1.0])
            except RuntimeError as error:
                print("NUMBA_DISABLE_JIT" in str(error))
    """
    assert python(script, NUMBA_DISABLE_JIT="1").split() == ["True"] * 3


@pytest.mark.slow
def test_numbas_private_names_may_change(python, tmp_path):
    script = """
        import warnings
        from numba.core import caching, ccallback
        original = caching.Cache.__init__

        def renamed(self, function):
            original(self, function)
            self._files = self.__dict__.pop("_cache_file")

        caching.Cache.__init__ = renamed
        constructor = ccallback.CFunc.__init__
        ccallback.CFunc.__init__ = lambda self, function, signature, *, locals, options, **more: (
            constructor(self, function, signature, locals, options, **more)
        )
        with warnings.catch_warnings(record=True) as caught:
            import stencilfun as sf
            print((sf.as_operator([[3.0]]) @ [2.0])[0], *(warning.message for warning in caught))
    """
    printed = python(script, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert printed.startswith("6.0") and printed.count("does not recognise the cache") == 1
    assert not list(tmp_path.rglob("*.nb[ci]"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_a_fork_while_another_thread_compiles(python):
    script = """
        import os, signal, threading, time
        import stencilfun as sf
        from stencilfun.core.native import compiler

        held = threading.Event()

        def compiling():
            with compiler._range_kernels_lock:
                held.set()
                time.sleep(0.3)

        threading.Thread(target=compiling).start()
        held.wait()
        if os.fork() == 0:
            signal.alarm(120)
            os._exit(int((sf.as_operator([[3.0]]) @ [2.0])[0]))
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert python(script) == "6\n"
