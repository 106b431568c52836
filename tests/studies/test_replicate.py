import contextlib
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec
from jax.tree_util import Partial

import jaxreg

KEY = jax.random.key(3)
N = 11


def experiment(key):
    """Has a loop whose length depends on the key."""
    bits = jax.random.key_data(key)
    trips = lax.while_loop(lambda t: t < bits[0] % 7, lambda t: t + 1, jnp.uint32(0))
    return {"trips": trips, "values": bits.astype(float) / 2.0**32}


@pytest.fixture(scope="module")
def expected():
    bits = np.array([jax.random.key_data(jax.random.fold_in(KEY, i)) for i in range(N)])
    return {"trips": bits[:, 0] % 7, "values": bits.astype(float) / 2.0**32}


@pytest.fixture
def mesh():
    return jax.make_mesh((2, 2), ("a", "b"))


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, seconds, **_):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same(found, expected, rows=slice(None)):
    np.testing.assert_array_equal(found["trips"], expected["trips"][rows])
    np.testing.assert_allclose(found["values"], expected["values"][rows], rtol=1e-7)


@pytest.mark.parametrize("strategy", ["cpu", "accelerator"])
@pytest.mark.parametrize(("batch_size", "sharded"), [(None, 0), (4, 0), (None, 1), (2, 1)])
def test_same_for_any_batch_size_mesh_and_strategy(expected, mesh, strategy, batch_size, sharded):
    with jaxreg.strategy(strategy):
        found = jaxreg.replicate(
            experiment, KEY, N, batch_size=batch_size, mesh=mesh if sharded else None
        )
    assert isinstance(found["values"], jax.Array)
    assert_same(found, expected)


def test_any_range_and_fewer_replicates_than_devices(expected, mesh):
    assert_same(jaxreg.replicate(experiment, KEY, 4, start=7), expected, slice(7, None))
    assert_same(jaxreg.replicate(experiment, KEY, 1, start=2, mesh=mesh), expected, slice(2, 3))


def test_raw_keys_in_and_typed_keys_out(expected):
    assert_same(jaxreg.replicate(experiment, jax.random.PRNGKey(3), N), expected)
    keys = jaxreg.replicate(lambda key: key, KEY, N)
    np.testing.assert_array_equal(jax.random.key_data(keys)[:, 0] % 7, expected["trips"])


def test_numbered_replicates_index_stored_data(mesh):
    stored = jax.device_put(np.arange(2.0 * N).reshape(N, 2), jax.devices()[1])
    for devices in (None, mesh):
        found = jaxreg.replicate(lambda key, i: stored[i], KEY, N, numbered=True, mesh=devices)
        np.testing.assert_array_equal(found, stored)


def test_bound_arrays_may_be_sharded(mesh):
    stored = jax.device_put(np.arange(8.0), jax.NamedSharding(mesh, PartitionSpec("a")))
    look_up = Partial(lambda stored, key, i: stored[i], stored)
    for devices in (None, mesh):
        found = jaxreg.replicate(look_up, KEY, 8, numbered=True, mesh=devices)
        np.testing.assert_array_equal(found, np.arange(8))


def test_under_jit_vmap_and_shard_map(expected, mesh):
    assert_same(jax.jit(lambda k: jaxreg.replicate(experiment, k, N, mesh=mesh))(KEY), expected)
    keys = jnp.stack([jax.random.key(0), KEY])
    each = jax.vmap(lambda k: jaxreg.replicate(experiment, k, N))(keys)
    assert_same(jax.tree.map(lambda leaf: leaf[1], each), expected)

    def on_device(keys):
        return jaxreg.replicate(lambda k: jax.random.key_data(k)[0] % 7, keys[0], N)

    pair, spec = jax.sharding.Mesh(jax.devices()[:2], ("a",)), PartitionSpec("a")
    both = jax.jit(jax.shard_map(on_device, mesh=pair, in_specs=spec, out_specs=spec))(keys)
    np.testing.assert_array_equal(both[N:], expected["trips"])


def test_inside_the_callers_mesh_context(expected, mesh):
    with jax.set_mesh(mesh):
        assert_same(jaxreg.replicate(experiment, KEY, N, mesh=mesh), expected)
        assert_same(jaxreg.replicate(experiment, KEY, N), expected)
        assert_same(jax.jit(lambda k: jaxreg.replicate(experiment, k, N, mesh=mesh))(KEY), expected)


@pytest.mark.parametrize("sharded", [False, True])
def test_gradient_through_a_closure(expected, mesh, sharded):
    def total(scale):
        def scaled(key):
            return scale**2 * experiment(key)["values"]

        return jaxreg.replicate(scaled, KEY, N, mesh=mesh if sharded else None).sum()

    np.testing.assert_allclose(jax.grad(total)(3.0), 6 * expected["values"].sum(), rtol=1e-7)


def test_new_keys_counts_and_bound_values_do_not_compile():
    def shifted(shift, key, number):
        return shift + number.astype(float)

    other = jax.random.key(9)
    with compilations() as first:
        jaxreg.replicate(Partial(shifted, 1.0), KEY, N, numbered=True)
    with compilations() as again:
        found = jaxreg.replicate(Partial(shifted, 0.5), other, 3000, start=5, numbered=True)
    assert first
    assert not again
    np.testing.assert_array_equal(found, 5.5 + np.arange(3000))


def test_follows_the_callers_precision_and_device():
    def constant(key):
        return jnp.ones(())

    assert jaxreg.replicate(constant, KEY, N).dtype == np.float64
    with jax.enable_x64(False), jax.default_device(jax.devices()[3]):
        found = jaxreg.replicate(constant, KEY, N)
    assert (found.dtype, found.devices()) == (np.float32, {jax.devices()[3]})


def test_does_not_keep_the_function_alive():
    def once(key):
        return 1

    jaxreg.replicate(once, KEY, 2)
    reference = weakref.ref(once)
    del once
    gc.collect()
    assert reference() is None


def test_progress_only_when_asked_or_watched(capsys):
    jaxreg.replicate(experiment, KEY, N)
    assert capsys.readouterr().err == ""
    jaxreg.replicate(experiment, KEY, N, progress=True)
    assert f"{N}/{N}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"key": np.zeros((3, 2), np.uint32)}, TypeError, "one JAX random key"),
        ({"n": 0}, ValueError, "n must be at least 1"),
        ({"n": 1e3}, TypeError, "n must be an integer"),
        ({"start": 2**31}, ValueError, "another key"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"mesh": 4}, TypeError, "jax.make_mesh"),
        ({"fn": 3}, TypeError, "fn must be a function"),
        ({"fn": lambda key: None}, ValueError, "no arrays"),
        ({"fn": lambda key: jnp.zeros(10**6), "n": 10**9}, ValueError, "studies.run"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        jaxreg.replicate(**{"fn": experiment, "key": KEY, "n": N, **change})
