"""Learn the product state closest to an unknown quantum state from measurement counts."""

import importlib.metadata as _metadata
import typing as _typing

__version__ = _metadata.version("qiskit-productlearn")

if _typing.TYPE_CHECKING:
    from qiskit_productlearn._public import *  # noqa: F403
else:
    # Every `transpile` imports our synthesis plugin, and must not pay for the rest of the package.
    def __getattr__(name: str) -> object:
        import qiskit_productlearn._public as public

        if name != "__all__" and name not in public.__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(public, name)

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
