"""Every kernel of the package, found by importing all of it."""

import pkgutil
from importlib import import_module

from .kernels import Kernel

_PACKAGE = __name__.partition(".")[0]


def all_kernels() -> list[Kernel]:
    """Return each kernel once. No list is kept, so none can be forgotten."""
    kernels: dict[Kernel, None] = {}
    for module in pkgutil.walk_packages(import_module(_PACKAGE).__path__, f"{_PACKAGE}."):
        if not module.name.endswith(".__main__"):
            members = vars(import_module(module.name)).values()
            kernels.update((member, None) for member in members if isinstance(member, Kernel))
    return list(kernels)
