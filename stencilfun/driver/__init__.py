"""The driver, which takes a call from an entry point to a solver, and its outcome to a `Result`.

A call computes x_k = Σ_j terms[k][j](A)·b_j. The files of this folder share these words:

- A *term* is a function z ↦ weight·f(tz). A *named* f is one from `stencilfun.functions`, whose
  singularities are known; any other is a *callable*.
- The *sources* are the vectors b_j, and the *outputs* the x_k. `values` are the vectors that hold
  the outputs. If the b_j are blocks of vectors, each *column* has its own sources and outputs.
- A *product* (or matvec) is one application of A to a vector.
- A's *bounds*, or its *region*, are a rectangle known to hold its numerical range. The region is
  unbounded if nothing is known, as for an A that gives only products.
- An *engine* is A bound to a number type, with the operations on its vectors. It has its own norm,
  which may be weighted, and its own *layout*: it may reorder, scale or pad the user's entries.
- A *method* holds the settings of an algorithm. *Preparing* it for a `Problem` does the work that
  does not depend on the sources, and gives a *solver*, whose `Outcome` has each output's error.
- A *plan* is the object from `stencilfun.plan`, which keeps its solver for many calls.
- A *transform* replaces the problem by an easier, *inner* one, and maps the answer back.
- The *excess* of a solve is its error divided by the tolerance. A *miss* is an answer whose excess
  is above 1 because of rounding errors. It leads to a warning, and not to an exception.
- The *budget* is the user's limit on memory, `max_vectors`.
"""
