"""Methods that approximate f by a rational function, and so solve shifted systems (A - ξ)x = b."""
