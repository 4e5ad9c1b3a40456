"""The decisions on errors and memory that the methods share, each in one file.

A problem is x_k = Σ_j terms[k][j](A)·b_j. The files of this folder share these words:

- A *term* is a function z ↦ weight·f(tz). A *named* f is one from `stencilfun.functions`, whose
  singularities are known; any other is a *callable*.
- The *sources* are the vectors b_j, and the *outputs* the x_k. `values` are the vectors that hold
  the outputs.
- A *product* (or matvec) is one application of A to a vector.
- An *engine* is A bound to a number type, with the operations on its vectors. `engine.eps` is the
  machine epsilon of that type, or the relative error of a product if that is larger.
- A's *bounds*, or its *region*, are a rectangle known to hold its numerical range. An *enclosure*
  is any set, known or estimated, that a method takes to hold the spectrum.
- A *method* holds the settings of an algorithm. *Preparing* it for a `Problem` does the work that
  does not depend on the sources, and gives a *solver*, whose `Outcome` has each output's error.
- A *plan* is the object from `stencilfun.plan`, which keeps its solver for many calls.
- The *excess* of a solve is its error divided by the tolerance. Above 1 the solve has *missed*.
- The *budget* is the user's limit on memory, `max_vectors`. *Scratch* vectors are those that a
  solver needs beside its sources and outputs.

docs/error-control.md derives the error estimates.
"""
