"""Lifting a whole model into a `Network`, with what cannot go on the chip left to the host.

A model's graph is run on arrays of places in the stead of numbers. What only moves values then
needs no code of ours, and each matrix knows where in the user's file its weights are stored.
"""
