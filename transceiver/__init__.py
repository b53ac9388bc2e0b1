"""An AFDM link with sparse Bayesian channel estimation and symbol-level precoding.

The names in `__all__` are the public Python interface. Submodules are private and may change.
"""

import lazy_loader

__version__ = "0.1.0"

# __init__.pyi lists the public names. Each is imported on first use, so that `afdm --help` does not wait for numba.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
