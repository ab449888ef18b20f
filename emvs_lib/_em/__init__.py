"""The EM algorithm of Chapter 8. Read `iteration`, then `loop`; `rates` holds the θ-step.

The rest is bookkeeping.
"""

from emvs_lib._em.history import History

__all__ = ["History"]
