"""Estimation and removal of the bias in an approximate filter's log likelihood.

The *bias* is the exact log likelihood minus the approximate one. A *site* is a parameter point at which it is measured.
"""
