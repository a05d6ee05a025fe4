"""The one way kernels are compiled: on first use, and cached on disk where possible.

numba notices a change to a kernel's own file alone. After editing this folder, or a step that a
kernel imports, delete the ``*.nbi`` files.
"""
