"""Methods that fix a polynomial beforehand, from f and a region that holds the spectrum."""
