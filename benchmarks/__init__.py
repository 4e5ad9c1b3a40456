"""Speed, memory and accuracy of stencilfun beside its peers: `python -m benchmarks --help`."""
