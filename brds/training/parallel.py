"""Placing a group of candidates on the devices there are.

A group of several is split by candidate. A group of one is copied to every device, and its batch
is split instead.
"""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import Array

from brds.nn.weights import LayerState
from brds.support import hosts, xla

T = TypeVar("T")
R = TypeVar("R")

_AXIS = "devices"
_USABLE = 0.8  # Of a device's free memory. The rest is for refit, scoring and fragments.


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))


def tree_bytes(tree: Any) -> int:
    """Returns the bytes of all the arrays in a pytree."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def group_width(needs: Callable[[int], int], chunk: int | None, candidates: int) -> int:
    """Returns how many candidates to train at once: `chunk` a device, or what its memory holds.

    A CPU reports no memory and takes one, which costs nothing, since arithmetic is its limit.

    Args:
      needs: the bytes of each device that a step takes, for a group of some width.
    """
    devices = jax.device_count()
    most = -(-candidates // devices)
    if chunk is None:
        memory = jax.local_devices()[0].memory_stats() or {}
        room = hosts.agree(_USABLE * (memory.get("bytes_limit", 0) - memory.get("bytes_in_use", 0)))
        chunk = most if room > 0 else 1
        while chunk > 1 and (needed := needs(devices * chunk)) > room:
            chunk = max(1, min(chunk - 1, int(chunk * room / needed)))
    return 1 if candidates == 1 else devices * min(chunk, most)


def everywhere(tree: T, spec: Spec | None = None) -> T:
    """Returns arrays that every host holds, put on all devices: by default, a copy on each."""
    if jax.device_count() == 1:
        return jax.device_put(tree)
    sharding = NamedSharding(_mesh(), spec or Spec())

    def put(leaf: np.ndarray) -> Array:
        return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

    return jax.tree.map(lambda leaf: put(np.asarray(leaf)), tree)


def scatter(candidates: Sequence[T], width: int) -> T:
    """Stacks candidates into a group, repeating the last to fill `width`."""
    padded = [*candidates, *[candidates[-1]] * (width - len(candidates))]
    group = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    return everywhere(group, Spec(_AXIS) if width > 1 else None)


def group_outline(candidate: T, width: int) -> T:
    """Returns the shapes of a group of such candidates, placed as `scatter` would place it."""
    sharding = NamedSharding(_mesh(), Spec(_AXIS)) if min(width, jax.device_count()) > 1 else None
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((width, *leaf.shape), leaf.dtype, sharding=sharding),
        candidate,
    )


def gather(group: T, count: int) -> list[T]:
    """Returns the first `count` candidates of a group as NumPy arrays, on every host."""
    if hosts.count() > 1:
        group = multihost_utils.process_allgather(group, tiled=True)
    group = jax.tree.map(np.array, group)  # A copy, as the group's memory is soon reused.
    return [jax.tree.map(lambda leaf, n=n: leaf[n], group) for n in range(count)]


def over_candidates(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Any:
    """Returns `jax.vmap(function, axes)`, with each device taking its share of the candidates."""

    def size(arguments: Sequence[Any]) -> int:
        return len(jax.tree.leaves(arguments[axes.index(0)])[0])

    def on_one_device(*arguments: Any) -> Any:
        if size(arguments) > 1:
            return jax.vmap(function, axes)(*arguments)
        # Unmapped, a lone candidate keeps the real branches that `vmap` would flatten.
        single = [
            argument if axis is None else jax.tree.map(lambda leaf: leaf[0], argument)
            for argument, axis in zip(arguments, axes, strict=True)
        ]
        return jax.tree.map(lambda leaf: leaf[None], function(*single))

    def mapped(*arguments: Any) -> Any:
        if jax.device_count() == 1:
            return on_one_device(*arguments)
        if size(arguments) == 1:
            copied = NamedSharding(_mesh(), Spec())
            return jax.lax.with_sharding_constraint(on_one_device(*arguments), copied)
        specs = tuple(Spec() if axis is None else Spec(_AXIS) for axis in axes)
        return jax.shard_map(
            on_one_device, mesh=_mesh(), in_specs=specs, out_specs=Spec(_AXIS), check_vma=False
        )(*arguments)

    return mapped


def over_batch(
    run_layer: Callable[..., tuple[Array, LayerState]],
    layer: Any,
    x: Array,
    state: LayerState,
    valid: Array,
) -> tuple[Array, LayerState]:
    """Runs a layer with its batch split, unless the devices are already busy with candidates.

    The task's own layers follow: XLA splits them as their inputs and outputs are split.
    """
    devices, batch = jax.device_count(), x.shape[1]
    # Between CPUs on several hosts, the collectives within one step can deadlock, even if each step
    # is awaited. Each host then computes the whole batch, and its step has no collectives.
    over_cpu_hosts = hosts.count() > 1 and jax.default_backend() == "cpu"
    if devices == 1 or over_cpu_hosts or _AXIS in jax.sharding.get_abstract_mesh().manual_axes:
        return run_layer(layer, x, state, valid)

    def padded(array: Array, axis: int) -> Array:
        return jnp.pad(array, [(0, -batch % devices * (n == axis)) for n in range(array.ndim)])

    by_time, by_batch = Spec(None, _AXIS), Spec(_AXIS)
    h, last = jax.shard_map(
        run_layer,
        mesh=_mesh(),
        in_specs=(Spec(), by_time, by_batch, by_time),
        out_specs=(by_time, by_batch),
        check_vma=False,
    )(layer, padded(x, 1), LayerState(*(padded(part, 0) for part in state)), padded(valid, 1))
    return h[:, :batch], LayerState(last.h[:batch], last.c[:batch])


def is_lone_cpu() -> bool:
    """Returns whether the only device is a CPU."""
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def worker_count() -> int:
    """Returns how many threads should each work on a group: 3 on a lone CPU with several cores.

    XLA keeps little more than one core busy, and a sweep has several candidates at most
    times. Each thread still computes the same bits.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return 3 if cores > 1 and is_lone_cpu() else 1


def map_on_workers(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Returns `work` of each item, computed on `worker_count` threads."""
    if len(items) < 2 or worker_count() == 1:
        return list(map(work, items))
    with ThreadPoolExecutor(worker_count()) as pool:
        return list(pool.map(work, items))


@contextlib.contextmanager
def meanwhile(work: Callable[[T], R], items: Sequence[T]) -> Iterator[list[R]]:
    """Works through `items` beside the caller's block, or after it if there is only one worker.

    Yields:
      A list that holds the results once the block has ended.
    """
    pool, done = ThreadPoolExecutor(1), list[R]()

    def in_float32(item: T) -> R:
        with xla.full_float32():  # A new thread starts from JAX's defaults.
            return work(item)

    try:
        results = pool.map(in_float32, items) if worker_count() > 1 else map(work, items)
        yield done
        done.extend(results)
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(items: Sequence[T], size: int) -> list[Sequence[T]]:
    """Returns `items` cut into runs of `size`, of which the last may be shorter."""
    return [items[start : start + size] for start in range(0, len(items), size)]


def score_each(
    score: Callable[[T], float], candidates: Sequence[T], use_workers: bool
) -> list[float]:
    """Returns each candidate's score, computed on all devices or on a lone CPU's workers."""
    devices = jax.devices()
    if not devices[1:]:  # Naming the only device would compile everything again.
        return map_on_workers(score, candidates) if use_workers else list(map(score, candidates))

    def work(device: Any) -> dict[int, float]:
        with jax.default_device(device):
            mine = range(devices.index(device), len(candidates), len(devices))
            return {n: score(candidates[n]) for n in mine}

    local = jax.local_devices()
    with ThreadPoolExecutor(len(local)) as pool:
        shares = pool.map(work, local) if local[1:] else map(work, local)
        scores = {n: value for share in shares for n, value in share.items()}
    for message in hosts.exchange(json.dumps(list(scores.items())).encode()):
        scores.update(json.loads(message))
    return [scores[n] for n in range(len(candidates))]
