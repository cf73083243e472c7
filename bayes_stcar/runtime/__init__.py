"""What all long work shares: checked arguments, threads, progress, warnings and compiled code.

Only this package uses private parts of Numba, nutpie and PyTensor, each under `fallback.or_public_way`.
"""
