"""The one way kernels are compiled: on first use, and cached on disk where possible.

numba notices a change to a kernel's own file, and `kernels` one to this folder or the version.
After changing a constant that a kernel imports from elsewhere, delete the ``*.nbi`` files.
"""

#: The series that a compiled kernel runs side by side.
WIDTH = 16
