"""The EM algorithm of Chapter 8. Read `iteration`, then `loop`; the rest is bookkeeping."""

from emvs_lib._em.history import History

__all__ = ["History"]
