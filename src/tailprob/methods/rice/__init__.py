"""Importance sampling for excursions of a dynamical system, based on Rice's formula (Rao and Anitescu 2020).

`method.py` is the place to start reading.
"""
