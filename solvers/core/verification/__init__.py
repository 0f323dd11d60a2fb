"""Every result is verified against `A` and `b` as the caller gave them.

A solver stops on running estimates. Here its codes are rounded to the caller's precision, and the
true residual and duality gap are computed. A code that does not bear out its stop reason is
polished, if the caller allows that, and verified again. If it still fails, the solver has stalled.
"""
