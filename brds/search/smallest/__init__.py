"""The search for the cheapest design that holds a tolerance.

`screening` measures what each matrix loses alone, and `pool` combines the matrices into the
candidates worth having. `walk` tries those that `forecast` expects to hold, cheapest first.
"""
