"""The options that programs are compiled with."""

import functools

import jax

_QUICK_OPTIONS = (("xla_cpu_use_fusion_emitters", False),)  # where XLA has it, compiling takes half as long


@functools.cache
def cpu_options() -> tuple:
    """The options that this release of XLA knows. An unknown one is refused only when a program is compiled."""

    def known(option: tuple) -> bool:
        try:
            jax.jit(lambda: None).lower().compile(compiler_options=dict([option]))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return tuple(filter(known, _QUICK_OPTIONS))
