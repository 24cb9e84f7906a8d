"""Where the command keeps compiled programs."""

import os
from pathlib import Path


def use_compile_cache() -> None:
    """Keep compiled programs between runs, if there is a folder that can be written."""
    import tempfile

    import jax
    import platformdirs

    from jaxeiv.engine.compiling.store import keep_programs_in

    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if folder is None:
        home = os.environ.get("XDG_CACHE_HOME", "")
        folder = str(
            Path(home, "jaxeiv") if Path(home).is_absolute() else platformdirs.user_cache_path("jaxeiv", False)
        )
    try:
        if folder and "://" not in folder:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)  # whoever can write there can run code
            tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = None
    on_cpu = jax.default_backend() == "cpu"  # there the library's own store also spares the tracing
    keep_programs_in(Path(folder) if on_cpu and folder and "://" not in folder else None)
    jax.config.update("jax_compilation_cache_dir", None if on_cpu else folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
