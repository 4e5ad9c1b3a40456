"""The polynomial Krylov methods, which share one Arnoldi factorisation and one error control."""
