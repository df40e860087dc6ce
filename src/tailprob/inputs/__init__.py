"""The random inputs of a problem, and the maps between them and independent standard normals.

The map goes from u (independent standard normals) to z (each input's normal score, with the inputs' dependence) to x
(values in the user's units). `joint.Inputs` holds the whole map.
"""
