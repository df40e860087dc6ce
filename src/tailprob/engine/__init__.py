"""The engine behind every question: estimates, evidence, sweeps and service lives.

A question is a family of integrals over standard normals u, and a rule that combines them:

    I_k = E[w_k(u) 1{g_k(u) <= 0}]

g_k is the margin at one setting of the parameters. The weight w_k is a likelihood, or survival up to that time, or 1.
Each integral learns a surrogate, searches for the failure regions that it lacks, and is then estimated by a residual
correction or by importance sampling. `steps.py` is the algorithm, and the place to start reading.
"""
