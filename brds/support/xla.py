"""Steering XLA where its own choices are slow."""

import re
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version as jaxlib
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from brds.support.errors import BrdsError

# Values for `jax.default_matmul_precision`, which a user's own task then follows too.
PRECISIONS = {"float32": "highest", "bfloat16": "BF16_BF16_F32"}
# XLA's own marks and options may change with any release, so others go without them.
_IS_TESTED_RELEASE = jaxlib.__version_info__[:2] == (0, 10)
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # XLA would use half of each such register.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}  # The older code generator.


def materialised(array: Array) -> Array:
    """The identity, as a boundary that XLA does not fuse or fold across.

    On a CPU, `optimization_barrier` is gone before fusion; a loop of unknown length is not.
    Elsewhere that loop would make the host wait for the device, so there is none.
    """

    def through_a_loop(array: Array) -> Array:
        return lax.fori_loop(0, lax.optimization_barrier(jnp.int32(0)), lambda _, a: -a, array)

    return lax.platform_dependent(array, cpu=through_a_loop, default=lambda array: array)


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """On a CPU, compiles this call into one function for one core, as XLA does its tiniest loops.

    Otherwise each loop within is dispatched by itself, which costs more than a short one's work.
    The mark is XLA's own, and it aborts on what it cannot compile so, such as a sort or a scatter.
    """
    is_empty = any(jnp.size(leaf) == 0 for leaf in jax.tree.leaves(arguments))
    if not _IS_TESTED_RELEASE or jax.device_count() > 1 or is_empty:
        return function(*arguments)

    @jax.jit
    def reading_all(*arguments: Any) -> Any:
        # It aborts too on an argument that simplification has left unread.
        return function(*arguments), [jnp.ravel(leaf)[0] for leaf in jax.tree.leaves(arguments)]

    def marked(*arguments: Any) -> Any:
        results = reading_all(*arguments)
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return lax.platform_dependent(*arguments, cpu=marked, default=lambda *a: reading_all(*a)[0])


class TunedJit:
    """`jax.jit` with options for a CPU's compiler, which have no effect under a transform."""

    def __init__(
        self, function: Callable[..., Any], cpu_options: dict[str, Any], **options: Any
    ) -> None:
        self._usual = jax.jit(function, **options)
        self._tuned = jax.jit(function, compiler_options=cpu_options, **options)

    def _chosen(self, arguments: Any) -> Any:
        # A new array is a tracer under `jit`, even if no argument is.
        leaves = jax.tree.leaves((jnp.zeros(0, bool), arguments))
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        applies = _IS_TESTED_RELEASE and jax.default_backend() == "cpu" and not is_traced
        return self._tuned if applies else self._usual

    def __call__(self, *arguments: Any) -> Any:
        return self._chosen(arguments)(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._chosen(arguments).lower(*arguments)


def require_precision(precision: str) -> None:
    """NVIDIA's GPUs multiply in bfloat16 only from Ampere on."""
    for device in jax.local_devices() if precision == "bfloat16" else ():
        capability = str(getattr(device, "compute_capability", ""))  # Only GPUs have one.
        if re.fullmatch(r"[0-7]\.\d+", capability):
            raise BrdsError(
                f"bfloat16 needs an Ampere GPU or later, and the {device.device_kind} has compute "
                f"capability {capability}; give --config.precision=float32"
            )


def operand(array: Array) -> Array:
    """In the type that products now take. A CPU is faster in bfloat16 only if given it outright."""
    lowered = jax.config.jax_default_matmul_precision == PRECISIONS["bfloat16"]  # type: ignore[attr-defined]
    return array.astype(jnp.bfloat16) if lowered else array


def transposed(matrix: Array) -> Array:
    """An `operand`, really transposed: a transpose folded into a product makes it slower."""
    return operand(materialised(matrix.T))


def matmul(a: Array, b: Array) -> Array:
    a, b = operand(a), operand(b)
    precision = "default" if a.dtype == jnp.bfloat16 else None
    return jnp.matmul(a, b, precision=precision, preferred_element_type=jnp.float32)


def compile_meanwhile(function: Any, *arguments: Any) -> None:
    """Compiles a jitted function for these shapes on a spare core, ahead of its first call.

    Only for one device, where the shapes alone say how the arguments will be placed.
    """
    if jax.device_count() == 1:
        threading.Thread(target=function.lower(*arguments).compile).start()
