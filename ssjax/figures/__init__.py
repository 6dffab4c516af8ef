"""Drawing, in matplotlib. It knows no result type and computes no statistic.

So a result of any layer above can draw itself. `ssjax.plot` has the public functions.
"""
