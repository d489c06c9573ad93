"""Made-up experiments with a known answer, for the demo, the benchmark and the tests.

Nothing here is used by the solver, and nothing here uses the solver's own renderer or flow.
"""
