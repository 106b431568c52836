import threading
import time
from operator import getitem
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxreg
from jaxreg.runtime import batching, loops
from jaxreg.runtime.strategies import on_accelerator
from jaxreg.runtime.threads import map_in_threads, thread_count
from jaxreg.runtime.tracing import is_eager, peak_bytes

VALUES = np.array([3.0, 40.0, 0.5, 7.0, 900.0, 2.5, 17.0])


def halve_until_small(value):
    return loops.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (value, 0))[1]


def square_mesh():
    return batching.resolve_mesh(jax.make_mesh((2, 2), ("a", "b")))


@pytest.mark.parametrize("strategy", ["cpu", "accelerator"])
@pytest.mark.parametrize(("count", "sharded"), [(7, False), (7, True), (2, True)])
def test_uneven_counts_give_each_problem_its_own_answer(strategy, count, sharded):
    mesh = square_mesh() if sharded else None
    with jaxreg.strategy(strategy):
        mapped = jax.jit(
            lambda v: batching.map_batch(halve_until_small, v, batch_size=3, mesh=mesh)
        )
        trips = mapped(VALUES[:count])
    np.testing.assert_array_equal(trips, np.ceil(np.log2(VALUES[:count])).clip(0))


def test_gradient_over_a_mesh_ignores_the_padding():
    def total(scale, values):
        return batching.map_batch(lambda v: scale * jnp.log(v), values, mesh=square_mesh()).sum()

    by_scale, by_values = jax.jit(jax.grad(total, (0, 1)))(2.0, VALUES)
    np.testing.assert_allclose(by_scale, np.log(VALUES).sum())
    np.testing.assert_allclose(by_values, 2 / VALUES)


def test_shared_arrays_may_be_on_the_mesh_already():
    mesh = square_mesh()
    mapped = jax.jit(lambda v, rows: batching.map_batch(getitem, rows, shared=(v,), mesh=mesh))
    found = mapped(batching.copy_to_mesh(VALUES, mesh), np.array([4, 0, 2]))
    np.testing.assert_array_equal(found, VALUES[[4, 0, 2]])


def test_devices_do_not_communicate():
    mapped = jax.jit(lambda v: batching.map_batch(halve_until_small, v, mesh=square_mesh()))
    text = mapped.lower(VALUES[:4]).compile().as_text()
    assert "while" in text
    assert not any(name in text for name in ("all-reduce", "all-gather", "collective"))


def test_default_mesh_is_every_local_accelerator(monkeypatch):
    assert batching.resolve_mesh(None) is None
    cards = [SimpleNamespace(platform="gpu")] * 2
    monkeypatch.setattr(jax, "local_devices", lambda: cards)
    monkeypatch.setattr(batching, "Mesh", lambda devices, names: list(devices))
    assert batching.resolve_mesh(None) == cards
    with jax.default_device(jax.devices()[1]):
        assert batching.resolve_mesh(None) is None
    assert jax.eval_shape(lambda: batching.resolve_mesh(None)) is None


def test_batch_width_follows_device_memory(monkeypatch):
    def chain(x):
        return lax.sin(lax.sin(lax.sin(lax.sin(x))))

    jaxpr = jax.make_jaxpr(chain)(np.zeros(2**17)).jaxpr
    assert peak_bytes(jaxpr) == 2 * 2**20
    for memory, width in [(2**30, 128), (2**34, 2048), (1000, 1)]:
        card = SimpleNamespace(memory_stats=lambda memory=memory: {"bytes_limit": memory})
        monkeypatch.setattr(jax, "local_devices", lambda card=card: [card])
        assert batching.widest_batch(jaxpr, None) == width


def test_is_eager_sees_every_transformation():
    seen = []

    def look(x):
        seen.append(is_eager())
        return x

    look(1.0)
    jax.eval_shape(look, 1.0)
    jax.vmap(look)(VALUES)
    jax.grad(look)(1.0)
    assert seen == [True, False, False, False]


def test_threads_run_at_once_under_the_callers_settings():
    together = threading.Barrier(2, timeout=120)

    def look(item):
        together.wait()
        return item, jax.config.jax_enable_x64, jax.config.jax_default_device, on_accelerator()

    device = jax.devices()[2]
    with jax.enable_x64(False), jax.default_device(device), jaxreg.strategy("accelerator"):
        seen = list(map_in_threads(look, range(20), 2))
    assert seen == [(item, False, device, True) for item in range(20)]


@pytest.mark.parametrize(
    "function", [jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.qr, jnp.linalg.svd]
)
def test_batched_factorisations_get_one_thread_since_more_can_deadlock(function):
    def threads(function):
        return thread_count(jax.make_jaxpr(function)(np.ones((32, 31, 31))).jaxpr)

    assert threads(function) == 1
    assert threads(lambda matrices: lax.map(function, matrices)) == thread_count()


def test_an_error_stops_the_threads():
    started = []

    def fail(item):
        started.append(item)
        time.sleep(0.001)
        raise KeyError(item)

    with pytest.raises(KeyError, match="0"):
        list(map_in_threads(fail, range(10**9), 2))
    assert len(started) <= 8
