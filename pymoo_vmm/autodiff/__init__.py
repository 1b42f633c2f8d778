"""Reverse-mode differentiation of plain NumPy code.

`tape` and `values` hold the record of a call, and `jacobian` sweeps it. `rules/` has the
derivatives, `interception/` brings the user's operations to them, and `replay` redoes a record at
other points. Each of these imports only those before it, and `tracer` joins them.
"""
