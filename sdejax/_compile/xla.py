"""What XLA's CPU backend is told. Its options come and go, so none of them may be fatal."""

import os
import subprocess
import sys
from typing import Any

import jax

OLD_JAX = jax.__version_info__ < (0, 11)
_NEWEST_TRIED = (0, 12, 1)
_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_refused: set[str] = set()


def is_tried() -> bool:
    """Whether we have run on this version of JAX, or a later one."""
    return jax.__version_info__ <= _NEWEST_TRIED


def with_loop_options(flags: str, old_jax: bool = OLD_JAX) -> str:
    """XLA flags under which the CPU backend makes fast loops. They cannot be given per program."""
    # Old versions need telling to compile a loop with a small body as one function.
    options = [f"{_LOOP_OPTION}={2**22}"] * (old_jax and _LOOP_OPTION not in flags)
    if _EXTRA_OPTIONS in flags:  # XLA reads only one such flag, so join the user's
        return flags.replace(_EXTRA_OPTIONS, _EXTRA_OPTIONS + "".join(f"{o}," for o in options), 1)
    # A loop over four chains that LLVM has unrolled is never vectorised.
    options.append("xla_cpu_disable_loop_unrolling=1")
    return f"{flags} {_EXTRA_OPTIONS}{','.join(options)}".strip()


def accepts_flags(flags: str) -> bool:
    """An unknown flag aborts the process that reads it, so another process is asked."""
    command = [sys.executable, "-c", "from jaxlib import xla_client; xla_client.CompileOptions()"]
    environment = os.environ | {"XLA_FLAGS": flags}
    try:
        return not subprocess.run(
            command, env=environment, capture_output=True, timeout=60
        ).returncode
    except (OSError, subprocess.TimeoutExpired):
        return False


def set_loop_options() -> None:
    # Asking for the backend would start it, and fix the flags as they are.
    if not (jax.config.values["jax_platforms"] or "cpu").startswith("cpu"):
        return
    given = os.environ.get("XLA_FLAGS", "")
    flags = with_loop_options(given)
    if flags != given and (is_tried() or accepts_flags(flags)):
        os.environ["XLA_FLAGS"] = flags


def compile_options(is_wide: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {}
    # Library calls for sums split a loop into many kernels, which only a wide batch gains from.
    # Before jax 0.12 they can crash or give wrong sums (github.com/jax-ml/jax/issues/39103).
    if not is_wide or jax.__version_info__ < (0, 12):
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if OLD_JAX:  # the older code generator takes half the time on many small kernels
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with as many of the options as this XLA knows."""
    known = {name: value for name, value in options.items() if name not in _refused}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        if not (named := {name for name in known if name in str(error)}):
            raise
    _refused.update(named)
    return compiled(lowered, options)
