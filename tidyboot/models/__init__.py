"""Formulas to design matrices, and batched solvers on NumPy arrays."""
