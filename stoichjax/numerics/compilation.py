"""Compiler options for a kernel that is one long serial loop over short vectors, as a likelihood or a sampler is."""

import jax


def serial_loop_options() -> dict[str, int | bool]:
    """`compiler_options` for the outermost `jax.jit`. Such a kernel takes about as long to compile as a fit to run."""
    # LLVM's highest level unrolls the short loops further, which takes longer and runs no faster.
    options: dict[str, int | bool] = {"xla_backend_optimization_level": 2}
    # The fusion emitters start up anew for each of a hundred small kernels. Later versions have no such option.
    if jax.version.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
