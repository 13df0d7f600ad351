"""What threads have to take turns at."""

import threading

pyomo_lock = threading.RLock()
"""Held around Pyomo's transformations and solver interfaces. They share one expression walker and
one stack of temporary files, and redirect the whole process's output and logs.
"""
