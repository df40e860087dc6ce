"""The two estimators: the residual correction of a surrogate, and importance sampling that is shaped by one."""
