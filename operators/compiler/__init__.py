"""The stencil compiler, which turns a row formula into a kernel or into matrix entries."""
