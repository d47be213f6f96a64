"""Marks and options for XLA's CPU compiler. They change only speed, and a sum of floats' order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version as jaxlib
from jax import lax

from brds.support.xla import is_traced

# They are XLA's own and may change with any release, so others go without them.
_IS_TESTED_RELEASE = jaxlib.__version_info__[:2] == (0, 10)
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # XLA would use half of each such register.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False}  # The older code generator.
SELDOM_RUN = WIDE_VECTORS | QUICK_COMPILE | {"xla_backend_optimization_level": 1}


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """On a CPU, compiles this call into one function for one core, as XLA does its tiniest loops.

    Otherwise each loop within is dispatched by itself, which costs more than a short one's work.
    The mark is XLA's own, and it aborts on what it cannot compile so, such as a sort or a scatter.
    """
    is_empty = any(jnp.size(leaf) == 0 for leaf in jax.tree.leaves(arguments))
    if not _IS_TESTED_RELEASE or jax.device_count() > 1 or is_empty:
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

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
        is_transformed = is_traced((jnp.zeros(0, bool), arguments))
        applies = _IS_TESTED_RELEASE and jax.default_backend() == "cpu" and not is_transformed
        return self._tuned if applies else self._usual

    def __call__(self, *arguments: Any) -> Any:
        return self._chosen(arguments)(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._chosen(arguments).lower(*arguments)
