"""Importance sampling for excursions, guided by the formula of Rice (Rao et al. 2020)."""
