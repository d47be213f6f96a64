"""A whole model as a graph of blocks.

Every value of a step has a *place*, and a block lists the places that it reads. So a reshape, a
slice, a join or padding is no block, but only another list. A block computes through `ops.Ops`,
which floats, the emulator's words and the engine's program each provide.
"""
