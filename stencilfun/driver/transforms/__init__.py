"""The transforms that the driver may put between a problem and its method.

A transform maps the *outer* problem to an easier, *inner* one, and maps the answer back.
`control/transform.py` has the interface, and `driver/route.py` decides which of them apply.
"""
