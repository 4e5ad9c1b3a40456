"""Methods that rest on rational functions: shifted systems, solved together or in turn."""
