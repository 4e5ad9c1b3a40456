"""The stencil compiler, which turns a row formula into a kernel, matrix entries or a source."""
