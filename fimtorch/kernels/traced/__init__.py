"""The kernel for scenes. It has no model of its own, and runs a recording of the torch engine instead.

`tracer` watches torch work on one drop, and `lowering` restates each operation as instructions on a `tape`.
`assembly` prunes these and lays out their memory. `interpreter` then runs them on 16 drops at once, one in
each lane, which all stay in the processor's cache. `function` ties these together, and `climber` applies
them to the rounds of a search.
"""
