"""The one way that loops are compiled: on first use, and cached on disk where possible.

numba notices a change to a loop's own file, and `loops` one to this folder or the version. After
changing a constant that a loop imports from elsewhere, delete the ``*.nbi`` files.
"""

#: The series that a compiled loop runs side by side, one in each lane of a SIMD vector.
WIDTH = 16
