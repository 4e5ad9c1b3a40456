"""The code that is compiled to machine code: compile policy, SIMD, threads and tiling."""
