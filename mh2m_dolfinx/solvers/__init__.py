"""The global solve: from the elements' matrices S and loads g to the trace ρ.

``route.py`` has the interface, which ``polynomial.py``, ``adapted.py`` and ``tolerance.py``
implement.
"""
