"""All that depends on the operating system. Both files offer the same names, and need no torch."""

import sys

if sys.platform == "win32":
    from torchrel.problem.platforms import windows as system
else:
    from torchrel.problem.platforms import posix as system

__all__ = ["system"]
